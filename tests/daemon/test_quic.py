"""DNS over QUIC (RFC 9250): the listener with kdig and a client that breaks rules, and one daemon following another."""

import signal
import subprocess
import time
from contextlib import ExitStack

import dns.edns
import dns.message
import dns.query
import dns.rcode
import dns.tsig
import dns.update
import pytest
import trio

from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.constants import SOA
from secondaryd.wire.message import Message, Question
from tests.daemon.conftest import ZONE
from tests.daemon.test_addresses import KEY, ready, reload
from tests.harness import client
from tests.harness.needs import needs, needs_ipv6, needs_quic
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority
from tests.store.stores import wire
from tests.worker.test_connections import frame

needs_quic()

from tests.harness.quic import QuicClient  # noqa: E402

NO_ERROR, PROTOCOL_ERROR, REQUEST_CANCELLED, EXCESSIVE_LOAD = 0, 2, 3, 4
RECORDS = 600
BULK = "".join(f"h{number} TXT {' '.join(['x' * 250] * 12)}\n" for number in range(RECORDS))
SMALL_WINDOW = {"max_stream_data": 1 << 16}  # So a transfer stops while the client does not run.


class Rig:
    """A daemon with two workers. "client.test" may transfer its zone, and so may the test key."""

    def __init__(self, folder, more=""):
        self.ca = Authority(folder)
        self.port = free_port()
        self.file = write_zone(folder / "zone", apex(ZONE) + BULK)
        self.trusted = folder / "trusted.pem"
        self.trusted.write_text(self.ca.path.read_text())
        cert, key = self.ca.issue("ns.test")
        plain = free_port()
        text = f"""
            zones."{ZONE}".file = "{self.file}"
            zones."{ZONE}".allow_transfer = ["tls:client.test", "key:{client.KEY_NAME}"]
            zones."{ZONE}".transfer_tls_only = true
            zones."closed.test" = {{ file = "{folder / "closed"}", allow_query = "tls:client.test" }}
            server.listen = "{HOST}:{plain}"
            server.listen_quic = ["0.0.0.0:{self.port}", "[::]:{self.port}"]
            server.tls_cert = "{cert}"
            server.tls_key = "{key}"
            server.tls_client_ca = "{self.trusted}"
            {more}
            {KEY}"""
        write_zone(folder / "closed", apex("closed.test."))
        self.ours = Configured(folder / "ours", text, plain)

    def connect(self, name=None, **settings):
        return QuicClient(self.port, self.ca.issue(name) if name else (), **settings)

    def __enter__(self):
        ready(self.ours.start())
        self.ours.until(lambda: client.serial(self.ours.port, ZONE) and self.ours.log().count("zone loaded") == 2)
        return self

    def __exit__(self, *_):
        self.ours.stop(kill=True)
        assert "Traceback" not in self.ours.log()


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    needs_ipv6()
    with Rig(tmp_path_factory.mktemp("quic"), 'server.workers = 2\nlimits.tcp_idle = "1h"') as rig:
        yield rig


def records_in(messages):
    return sum(int.from_bytes(message[6:8]) for message in messages)


def test_kdig_gets_answers_and_with_a_listed_certificate_a_transfer(rig):
    needs("kdig")

    def kdig(rtype, *identity):
        files = [f"+tls-{kind}file={path}" for kind, path in zip(("cert", "key"), identity, strict=False)]
        command = ["kdig", f"@{HOST}", "-p", str(rig.port), f"+tls-ca={rig.ca.path}", "+tls-hostname=ns.test"]
        result = subprocess.run([*command, *files, "+quic", "+timeout=30", ZONE, rtype], capture_output=True, text=True)
        return result.stdout + result.stderr

    assert "hostmaster" in kdig("SOA")
    assert "REFUSED" in kdig("AXFR")
    assert "hostmaster" in kdig("IXFR=1", *rig.ca.issue("client.test"))


@pytest.mark.parametrize("host", ["127.0.0.9", "::1"])
def test_queries_are_answered_whole_and_padded_from_the_address_that_was_asked(rig, host):
    with rig.connect(host=host) as quic:
        streams = [quic.send(frame("TXT", 0, f"h{number}.{ZONE}")) for number in range(250)]
        for number, stream in enumerate(streams):
            (reply,) = quic.messages(stream)
            assert len(reply) > 3000
            assert f"h{number}".encode() in reply[:20]
        padded = dns.message.make_query(ZONE, "SOA", id=0, use_edns=0, pad=128).to_wire(prepend_length=True)
        stream = quic.send(padded[:5], end=False)
        quic.flush()
        assert list(map(len, quic.messages(quic.send(padded[5:], stream=stream)))) == [468]


def test_queries_are_answered_while_main_is_stalled(rig):
    rig.ours.process.send_signal(signal.SIGSTOP)
    try:
        with rig.connect() as quic:
            assert quic.ask(ZONE, "SOA").answer
    finally:
        rig.ours.process.send_signal(signal.SIGCONT)


def test_the_rules_for_certificates_are_those_of_tls(rig, tmp_path):
    def rcodes(identity):
        with QuicClient(rig.port, identity) as quic:
            return [quic.ask(*question).rcode() for question in ((ZONE, "SOA"), ("closed.test", "SOA"), (ZONE, "AXFR"))]

    assert rcodes(rig.ca.issue("client.test")) == [0, 0, 0]
    assert rcodes(Authority(tmp_path, "middle", rig.ca).issue("client.test")) == [0, 0, 0]
    assert rcodes(()) == [0, 5, 5]
    assert rcodes(rig.ca.issue("stranger.test")) == [0, 5, 5]
    assert rcodes(Authority(tmp_path, "other").issue("client.test")) == [0, 5, 5]
    assert rcodes(rig.ca.issue("client.test", seconds=-60)) == [0, 5, 5]
    rig.ours.until(lambda: 'tls="its certificate does not verify: certificate has expired"' in rig.ours.log())


def test_a_connection_ends_with_its_certificate(rig):
    end = time.time() + 1  # At the earliest, since a certificate counts in whole seconds.
    identity = rig.ca.issue("client.test", seconds=2)
    with QuicClient(rig.port, identity) as quic:
        reply = quic.ask("closed.test", "SOA")
        if reply and not reply.answer:  # On a busy machine, it may have expired before the handshake.
            assert time.time() > end
        else:
            assert quic.wait_for_close() == NO_ERROR
            assert time.time() > end


def test_no_ticket_is_issued_and_so_nothing_can_come_in_0_rtt(rig):
    with rig.connect("client.test") as quic:
        assert records_in(quic.messages(quic.send(frame("AXFR", 0)))) == RECORDS + 4
        assert (quic.tickets, quic.quic._retry_count) == ([], 1)


def test_a_transfer_that_is_called_off_leaves_the_others_alone(rig):
    with rig.connect("client.test", **SMALL_WINDOW) as quic:
        first, second = quic.send(frame("AXFR", 0)), quic.send(frame("AXFR", 0))
        quic.until(lambda: quic.received[first])
        quic.quic.stop_stream(first, REQUEST_CANCELLED)
        unfinished = quic.send(frame()[:5], end=False)
        quic.flush()
        quic.quic.reset_stream(unfinished, REQUEST_CANCELLED)
        assert quic.ask(ZONE, "SOA").answer
        assert records_in(quic.messages(second)) == RECORDS + 4
        quic.until(lambda: quic.resets.keys() == {first, unfinished})
        assert quic.close_code is None


KEEPALIVE = dns.message.make_query(ZONE, "SOA", id=0, options=[dns.edns.GenericOption(11, b"")])


@pytest.mark.parametrize(
    ("data", "stream"),
    [
        (frame() + frame(), None),
        (frame()[:-1], None),
        (b"", None),
        (b"\0\1a", None),
        (b"\0\x0c\0\0\x80" + bytes(9), None),
        (KEEPALIVE.to_wire(prepend_length=True), None),
        (frame(), 2),
    ],
    ids=["two", "cut", "empty", "short", "a response", "keepalive", "one way"],
)
def test_a_breach_of_the_protocol_ends_the_connection(rig, data, stream):
    with rig.connect() as quic:
        quic.send(data, stream=stream)
        assert quic.wait_for_close() == PROTOCOL_ERROR


def test_unfinished_requests_are_bounded(rig):
    with rig.connect() as quic:
        for _ in range(6):
            quic.send(b"\xff\xff" + bytes(60_000), end=False)
        assert quic.wait_for_close() == EXCESSIVE_LOAD


def test_a_connection_follows_its_client_to_another_port_but_not_to_another_address(rig):
    for _ in range(4):  # Some of these ports lead to the other worker.
        with rig.connect() as quic:
            for _ in range(3):
                quic.move_to(HOST)
                assert quic.ask(ZONE, "SOA").answer
    with rig.connect() as quic:
        quic.move_to("127.0.0.2")
        stream = quic.send(frame("SOA", 0))
        quic.until(lambda: quic.quic._core.pto_count >= 2)
        assert stream not in quic.received
        quic.move_to(HOST)
        assert quic.messages(stream)


async def test_our_client_says_why_it_gets_nowhere(rig, tmp_path):
    async def ask(port=rig.port, name="ns.test", ca=rig.ca.path):
        link = Peers().link(Route(Endpoint(HOST, port), "quic", None, name, ca), 30)
        return await link.ask(Message(question=Question(wire(ZONE), SOA)))

    assert (await ask()).answer
    assert (await ask(name=None)).answer
    for arguments, complaint in [
        ({"name": "other.test"}, "QUIC: its certificate does not verify: .*mismatch for other.test"),
        ({"ca": Authority(tmp_path, "other").path}, "unable to get local issuer"),
        ({"ca": None}, "unable to get local issuer"),
        ({"port": free_port()}, "connection refused"),
    ]:
        with pytest.raises(ExchangeError, match=complaint):
            await ask(**arguments)


async def test_our_client_gives_up_on_silence(autojump_clock):
    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as silent:
        await silent.bind((HOST, 0))
        with pytest.raises(ExchangeError, match="no QUIC handshake in 5s"):
            await Peers().link(Route(Endpoint(*silent.getsockname()), "quic"), 5).open()


def test_a_secondary_follows_over_quic_and_is_notified_over_it(tmp_path):
    secured = free_port()
    notify = f"""zones."{ZONE}".notify = "second"
        remotes.second = {{ address = "{HOST}:{secured}", quic = true, tls_ca = "{tmp_path / "trusted.pem"}" }}"""
    rig = Rig(tmp_path, notify)
    cert, key = rig.ca.issue("client.test")
    port = free_port()
    text = f"""
        zones."{ZONE}" = {{ primaries = "first", forward_updates = "any" }}
        limits.query_timeout = "30s"
        [server]
        listen = "{HOST}:{port}"
        listen_quic = "{HOST}:{secured}"
        tls_cert = "{cert}"
        tls_key = "{key}"
        [remotes.first]
        address = "{HOST}:{rig.port}"
        quic = true
        key = "{client.KEY_NAME}"
        tls_name = "ns.test"
        tls_ca = "{rig.ca.path}"
        {KEY}"""
    with rig, Configured(tmp_path / "second", text, port) as second:
        second.until(lambda: client.serial(port, ZONE) == 1)
        write_zone(rig.file, apex(ZONE, 2) + BULK + "new A 192.0.2.9\n")
        rig.ours.process.send_signal(signal.SIGHUP)
        second.until(lambda: client.values(port, f"new.{ZONE}", "A") == {"192.0.2.9"})
        rig.ours.until(lambda: "kind=IXFR client=127.0.0.1 serial=2 tls=true" in rig.ours.log())
        update = dns.update.UpdateMessage(ZONE, keyring=dns.tsig.Key(client.KEY_NAME, client.KEY_SECRET))
        reply = dns.query.tcp(update, HOST, 30, port)
        assert (reply.rcode(), reply.had_tsig) == (dns.rcode.NOTIMP, True)


def test_a_transfer_outlasts_its_worker_but_not_its_authority(tmp_path):
    with Rig(tmp_path, 'limits.tcp_idle = "1h"\nlimits.transfer_idle = "1h"') as rig, ExitStack() as stack:
        ours = rig.ours
        first_workers = set(ours.pids()) - {ours.process.pid}
        quic = stack.enter_context(rig.connect("client.test", **SMALL_WINDOW))
        stream = quic.send(frame("AXFR", 0))
        quic.until(lambda: quic.received[stream])
        text = 'server.nsid = "new"\nlimits.tcp_connections = 2\n' + ours.text
        reload(ours, text)
        assert records_in(quic.messages(stream)) == RECORDS + 4
        rig.trusted.write_text(Authority(tmp_path, "other").path.read_text())
        reload(ours, text)
        assert quic.wait_for_close() == NO_ERROR
        ours.until(lambda: first_workers.isdisjoint(ours.pids()))

        oldest, *others = (stack.enter_context(rig.connect()) for _ in range(3))
        assert oldest.wait_for_close() == EXCESSIVE_LOAD
        assert all(other.ask(ZONE, "SOA").answer for other in others)


def test_stalled_and_idle_clients_are_cut_off(tmp_path):
    with Rig(tmp_path, 'limits.tcp_idle = "1h"\nlimits.transfer_idle = "1s"') as rig:
        with rig.connect("client.test", **SMALL_WINDOW) as stalled:
            stream = stalled.send(frame("AXFR", 0))
            stalled.until(lambda: stalled.received[stream])
            rig.ours.until(lambda: stalled.take_in() or stalled.close_code is not None)
            assert (stalled.close_code, stream in stalled.ended) == (NO_ERROR, False)
        reload(rig.ours, rig.ours.text.replace('"1h"', '"1s"'))
        with rig.connect() as trickling:
            stream = trickling.send(b"\xff\xff", end=False)

            def trickle():
                trickling.send(b"a", end=False, stream=stream)
                trickling.flush()
                trickling.take_in()
                return trickling.close_code is not None

            rig.ours.until(trickle)
