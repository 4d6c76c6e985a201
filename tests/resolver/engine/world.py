"""Authoritative servers in process, on trio's clock. Their addresses are only labels: no socket is opened."""

import functools
from typing import NamedTuple

import dns.rdata
import trio

from secondaryd.net.exchange import Exchange, ExchangeError, Silence
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import NOERROR
from secondaryd.wire.expire import Scope
from secondaryd.wire.message import Message, match_reply
from secondaryd.wire.text import name_from_text, name_to_text, rcode_to_text, type_from_text, type_to_text
from tests.resolver.engine.signer import WALL
from tests.store.stores import load, open_store, records_of, respond

ZONE, HOST, OTHER = "z.test.", "127.0.0.10", "127.0.0.11"
ORIGIN = name_from_text(ZONE)


class LenientExchange(Exchange):
    """As the resolver does, it takes whatever can be made of a reply. A plain Exchange takes only a flawless one."""

    def accept(self, wire):
        self.reply = match_reply(self.request, wire)
        return self.reply is not None


class Asked(NamedTuple):
    host: str
    question: str
    tcp: bool


def wire(name):
    """Relative to ZONE."""
    return ORIGIN if name == "@" else name_from_text(name, ORIGIN)


def question_of(text):
    name, rtype = text.split()
    return wire(name), type_from_text(rtype)


@functools.cache
def _line(zone, line):
    return records_of(zone, line)


def records(body, zone=ZONE):
    """Lines may be separated by semicolons."""
    return [
        record for line in body.replace(";", "\n").splitlines() if line.strip() for record in _line(zone, line.strip())
    ]


def zone_records(body, zone=ZONE, serial=1, signer=None, soa="3600 SOA ns admin {} 3600 600 604800 3600"):
    found = records(f"@ {soa.format(serial)}; @ NS ns; {body}", zone)
    return signer.sign(found) if signer else found


class Host:
    """`tamper(query, reply)` may alter a reply in place, and `mangle(wire, tcp)` its bytes.

    A reply is made at once and arrives after `delay()`."""

    def __init__(self, store):
        self.store = store
        self.delay = lambda: 0.01
        self.tamper = lambda query, reply: None
        self.mangle = lambda wire, tcp: wire
        self.ignores = lambda query, tcp: False
        self.silent = self.closed = False
        self.shows_version = True


class World:
    """The engine's transport."""

    def __init__(self, folder):
        self.folder, self.hosts, self.asked = folder, {}, []

    def __getitem__(self, host):
        if host not in self.hosts:
            self.hosts[host] = Host(open_store(self.folder / host, 1 << 26))
        return self.hosts[host]

    def close(self):
        for host in self.hosts.values():
            host.store.database.close()

    async def serve(self, body, zone=ZONE, host=HOST, **details):
        await load(self[host].store, name_from_text(zone), zone_records(body, zone, **details))

    async def ask(self, server, query, *, tcp, timeout):
        name, rtype, _ = query.question
        self.asked.append(
            Asked(server.host, f"{name_to_text(name).removesuffix('.' + ZONE)} {type_to_text(rtype)}", tcp)
        )
        host, exchange = self.hosts.get(server.host), LenientExchange(query)
        if host is None or host.closed:
            await trio.lowlevel.checkpoint()
            raise ExchangeError("connection refused")
        reply = Message.from_wire(respond(host.store, exchange.to_wire(), tcp=tcp))
        if reply.edns and not host.shows_version:
            reply.edns = reply.edns._replace(options=())
        host.tamper(query, reply)
        with trio.move_on_after(timeout):
            await trio.sleep(host.delay())
            if not (host.silent or host.ignores(query, tcp)) and exchange.accept(host.mangle(reply.to_wire(), tcp)):
                return exchange.reply
            await trio.sleep_forever()
        raise Silence(f"no reply in {timeout:g}s")

    def questions(self):
        """What has been asked since the last call."""
        asked, self.asked = self.asked, []
        return [one.question for one in asked]

    def resolver(self, *anchors, dependents=None, sharer=None, **settings):
        return Resolver(settings_of(*anchors, **settings), self, dependents=dependents, sharer=sharer)


def settings_of(*anchors, hosts=(HOST,), **settings):
    """With a stub for ZONE, unless the settings give other ways."""
    if not {"root_hints", "forwarders", "stubs"} & settings.keys():
        settings["stubs"] = {ORIGIN: tuple(map(UpstreamServer, hosts))}
    return Settings(trust_anchors=anchors, **settings)


def wall_clock():
    """The time of day at which the test signatures are valid, moving with trio's clock."""
    start = trio.current_time()
    return lambda: WALL + trio.current_time() - start


class Resolver(Engine):
    """An engine that is spoken to in text."""

    def __init__(self, settings, transport, **parts):
        super().__init__(settings, transport, wall=wall_clock(), **parts)
        self.settings = settings

    async def ask(self, question, cd=False):
        return await self.resolve(*question_of(question), cd)

    async def says(self, question, cd=False):
        return gist(await self.ask(question, cd), question_of(question)[1])

    def knows(self, question):
        return self.cached(*question_of(question)) is not None

    def expire(self, question, scope=Scope.RRSET, serial=None):
        self.cache.expire(*question_of(question), scope, None if serial is None else ORIGIN, serial)


def gist(result, rtype):
    """The data of the type asked for, or else "NODATA" or the RCODE."""
    found = [
        dns.rdata.from_wire("IN", rtype, r.rdata, 0, len(r.rdata)).to_text() for r in result.answer if r.rtype == rtype
    ]
    return " ".join(sorted(found)) or ("NODATA" if result.rcode == NOERROR else rcode_to_text(result.rcode))
