"""The small protocols: other caches' controls, our own, DNS over HTTPS, stream framing, and names as text."""

from contextlib import suppress
from inspect import iscoroutinefunction

from h2.connection import H2Connection

from secondaryd.cli.tail import tail_line
from secondaryd.cli.trace.answers import Gist
from secondaryd.config.dnstap import Dnstap
from secondaryd.control import commands, protocol, server
from secondaryd.fanout.drivers import knot, rndc_wire
from secondaryd.fanout.drivers.base import FlushFailure
from secondaryd.fanout.drivers.dnsdist import Console
from secondaryd.fanout.drivers.unbound_commands import UnboundSetup
from secondaryd.fanout.request import FlushRequest
from secondaryd.net import doh
from secondaryd.net.address import parse_endpoint, parse_network
from secondaryd.net.exchange import Exchange, ExchangeError, over_stream
from secondaryd.net.stream import HANGUPS, Framed
from secondaryd.resolver.report import CacheQuery
from secondaryd.traffic.dnstap import READY, DnstapEncoder, is_acceptance
from secondaryd.traffic.observed import Observed
from secondaryd.traffic.tail import QueryTail
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_from_text, name_to_text, type_from_text, type_to_text
from tests.control.fakes import FakeControls, FakeHandlers, retrying, status
from tests.fuzz.base import Base, Recording, join
from tests.fuzz.samples import KEY, ORIGIN, query


def rndc(pieces):
    with suppress(Malformed):
        rndc_wire.field(rndc_wire.unseal(rndc_wire._head(pieces[0], KEY) + pieces[0], KEY), "_ctrl", "_ser")


async def cache_replies(pieces):
    with suppress(Malformed):
        gist = Gist.from_reply(Message.from_wire(pieces[0]), Question(ORIGIN, 6), ORIGIN)
        assert gist.agrees_with(gist) and gist.to_text()
    UnboundSetup.from_status(pieces[0].decode("ascii", "replace"))
    with suppress(FlushFailure):
        assert (await knot.call(Recording(pieces), "1", greeted=False)).isprintable()
    with suppress(FlushFailure):
        await (await Console.open(Recording(pieces), bytes(32))).call("x = 1")


async def control(pieces):
    with suppress(*HANGUPS):
        handlers = FakeHandlers(FakeControls(status(retrying())))
        await server._converse(handlers, server.decoder_for(handlers), Recording(pieces))


async def https_server(pieces):
    async def echo(message):
        return message, 1

    await doh.serve_https(Recording(pieces), echo, 10)


async def https_client(pieces):
    with suppress(ExchangeError):
        await doh.over_https(Recording(pieces), [_exchange()], host="a", timeout=1)


async def framing(pieces):
    framed, frames = Framed(Recording(pieces), 10), b""
    while (message := await framed.receive()) is not None:
        frames += len(message).to_bytes(2) + message
    assert b"".join(pieces).startswith(frames)
    with suppress(ExchangeError):
        await over_stream(Recording(pieces), [_exchange()], timeout=1)


def words(pieces):
    text = pieces[0].decode(errors="surrogateescape")
    for read, write in (
        (name_from_text, name_to_text),
        (type_from_text, type_to_text),
        (parse_endpoint, str),
        (parse_network, str),
    ):
        try:
            value = read(text)
        except ValueError:
            continue
        assert read(write(value)) == value


def traffic(pieces):
    with suppress(ValueError):
        is_acceptance(pieces[0])
    tail, seen = QueryTail(None, lambda: 0), Observed(0, "udp", bytes(4), pieces[0], pieces[-1])
    tail.add([seen])
    assert tail_line(tail.take().queries[0])[:-1].isprintable()
    assert pieces[0] in DnstapEncoder(Dnstap(), "a").frames(seen)


PROTOCOLS = [rndc, control, https_server, https_client, framing, words, cache_replies, traffic]


def _exchange():
    exchange = Exchange(Message(question=Question(ORIGIN, 6)))
    exchange.request.id = 7
    return exchange


def _https(method, path, body):
    client = H2Connection()
    client.initiate_connection()
    head = [(":method", method), (":scheme", "https"), (":authority", "a"), (":path", path)]
    client.send_headers(1, [*head, ("content-type", "application/dns-message")])
    client.send_data(1, body, end_stream=True)
    return client.data_to_send()


class Target(Base):
    reads = """net/doh net/exchange net/address wire/text control/server fanout/drivers/rndc_wire fanout/drivers/knot
    fanout/drivers/dnsdist traffic/dnstap traffic/tail"""

    async def prepare(self):
        reply = Message(7, 0x8000, Question(ORIGIN, 6)).to_wire()
        seeds = [commands.GetStatus(ORIGIN), commands.ListZones("e"), commands.RefreshZone(ORIGIN, True, False)]
        seeds += [commands.ListCache(CacheQuery(ORIGIN, True)), commands.GetStatus(None, 40)]
        seeds += [commands.Export(ORIGIN), commands.ExpireName(FlushRequest("a", "A", "rrset"))]
        seeds += [commands.DiffVersions(ORIGIN, 1, 2)]
        seeds += [commands.FlushName(FlushRequest("a", "A", "rrset"))]
        seeds += [commands.Notify(ORIGIN, True), commands.RefreshAll(False), commands.Restart()]
        seeds += [commands.AddZone(ORIGIN, ("[::1]:53", "a"), None), commands.RemoveZone(ORIGIN)]
        seeds += [commands.TailQueries(ORIGIN), commands.Reload(ORIGIN), commands.PurgeZone(ORIGIN)]
        seeds += [commands.GetHistory(ORIGIN), commands.GetJournalStep(ORIGIN, 1), commands.HoldZone(ORIGIN)]
        seeds += [commands.ReleaseZone(ORIGIN), commands.AcceptVersion(ORIGIN, 1)]
        seeds += [commands.RollBackZone(ORIGIN, 1, False), commands.UndoReset(ORIGIN, True), commands.VerifyZones(None)]
        seeds += [commands.RetransferZone(ORIGIN), commands.GetReadiness(), commands.Drain(), commands.Undrain()]
        seeds += [commands.AddZones({"a": commands.ZoneTerms(primaries=("::1",))}), commands.ListDownstreams()]
        assert set(map(type, seeds)) == {
            *protocol.Command.__subclasses__(),
            *protocol.StreamCommand.__subclasses__(),
        }, "a command has no seed"
        requests = _https("POST", doh.PATH, reply), _https("GET", f"{doh.PATH}?dns={'A' * 16}", b"")
        await doh.serve_https(served := Recording([requests[0], b"\0", b"\0", b"\0"]), self._same, 10)
        samples = {
            rndc: [rndc_wire._encode({"_ctrl": {"_ser": b"1", "a": {"b": b""}}, "_data": {"err": b"no"}})],
            control: [protocol.frame(protocol.COMMAND, command) for command in seeds],
            cache_replies: [
                reply,
                b"version: 1.2.3\nmodules: 1 [ a ]\n",
                b"> \0\0\0\x0212",
                bytes(27) + b"\x10" + bytes(16),
            ],
            https_server: requests,
            https_client: [served.sent],
            framing: [b"".join(len(one).to_bytes(2) + one for one in (query("@ SOA"), reply))],
            traffic: [READY[:11] + b"\1" + READY[12:], query("www A")],
            words: [text.encode() for text in ("a\\.\\066.É.", "TYPE99", "[fe80::1%a]:53", "::1@53", "192.0.2.0/24")],
        }
        self.seeds = [join(PROTOCOLS.index(one), seed) for one, seeds in samples.items() for seed in seeds]

    async def _same(self, message):
        return message, 1

    def feed(self, mode, pieces):
        read = PROTOCOLS[mode % len(PROTOCOLS)]
        if iscoroutinefunction(read):
            self.loop.run(read, pieces)
        else:
            read(pieces)
