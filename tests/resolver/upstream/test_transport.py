"""The engine on real sockets, against real servers."""

import pytest
import trio

from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.rootfiles import read_anchors
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import AA, NXDOMAIN, A
from secondaryd.wire.message import Message
from secondaryd.wire.name import ROOT
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import Unbound
from tests.harness.servers import Bind, Knot, Nsd, Zone
from tests.harness.workloads import apex, sign
from tests.net.certificates import Authority
from tests.resolver.engine.world import ORIGIN, ZONE, question_of, records, wire

BODY = "www A 192.0.2.1\n*.wild A 192.0.2.2\nalias CNAME x.wild\n" + "".join(
    f"big TXT {i}{'x' * 200}\n" for i in range(20)
)


@pytest.mark.parametrize(("kind", "nsec3"), [(Nsd, False), (Knot, True), (Bind, True)])
async def test_a_real_servers_signed_zone_validates(tmp_path, kind, nsec3):
    (tmp_path / "zone").write_text(apex(ZONE) + BODY)
    zone = Zone(ZONE, sign(tmp_path / "zone", ZONE, nsec3=nsec3))
    with kind(tmp_path / "server", [zone]) as server:
        server.serving()
        anchors = read_anchors(next(tmp_path.glob("K*.key")))
        engine = Engine(Settings(stubs={ORIGIN: (UpstreamServer(HOST, server.port),)}, trust_anchors=anchors))
        results = [await engine.resolve(*question_of(q)) for q in ("www A", "alias A", "big TXT", "www MX", "absent A")]
        engine.reconfigure(Settings())
    assert [(r.rcode, len(r.answer), r.secure) for r in results] == [
        (0, 2, True),
        (0, 4, True),
        (0, 21, True),
        (0, 0, True),
        (NXDOMAIN, 0, True),
    ]


async def test_a_forwarder_over_tls_must_prove_its_name(tmp_path):
    (tmp_path / "zone").write_text(apex(ZONE) + BODY)
    authority, port = Authority(tmp_path), free_port()
    cert, key = authority.issue("dns.test")
    options = f'interface: {HOST}@{port}\ntls-port: {port}\ntls-service-pem: "{cert}"\ntls-service-key: "{key}"'

    def through(name, ca=authority.path):
        return Settings(forwarders={ROOT: (UpstreamServer(HOST, port, True, name, ca),)})

    with (
        Nsd(tmp_path / "nsd", [Zone(ZONE, tmp_path / "zone")]) as nsd,
        Unbound(tmp_path / "unbound", ZONE, nsd.port, options=options) as unbound,
    ):
        nsd.serving()
        unbound.listening()
        engine = Engine(through("dns.test"))
        assert [len((await engine.resolve(*question_of(q))).answer) for q in ("www A", "big TXT")] == [1, 20]
        for settings in through("other.test"), through("dns.test", None):
            engine.reconfigure(settings)
            assert "its certificate does not verify" in (await engine.resolve(wire("x.wild"), A)).error[1]


async def test_ports_and_ids_vary_and_mismatched_replies_are_ignored(nursery):
    seen = []

    async def serve(sock):
        while True:
            packet, source = await sock.recvfrom(512)
            query = Message.from_wire(packet)
            seen.append((source[1], query.id))
            wrong_id, wrong_question, right = replies = [query.reply(flags=AA) for _ in range(3)]
            wrong_id.id ^= 1
            wrong_question.question = query.question._replace(name=wire("other"))
            for reply in replies:
                address = records("@ A 192.0.2.1" if reply is right else "@ A 192.0.2.66")[0]
                reply.answer = [address._replace(owner=query.question.name)]
                await sock.sendto(reply.to_wire(), source)

    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
        await sock.bind((HOST, 0))
        nursery.start_soon(serve, sock)
        engine = Engine(Settings(stubs={ORIGIN: (UpstreamServer(*sock.getsockname()),)}))
        answers = {(await engine.resolve(wire(f"n{index}"), A)).answer[0].rdata for index in range(30)}
        nursery.cancel_scope.cancel()
    assert answers == {bytes([192, 0, 2, 1])}
    for numbers in zip(*seen, strict=True):
        assert len(set(numbers)) > 25 and list(numbers) != sorted(numbers)
