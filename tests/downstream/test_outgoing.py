"""Primary zones from files, transfers out, and NOTIFY."""

import json

import pytest
import trio

from secondaryd.content.masterfile import read
from secondaryd.content.masterfile.write import to_line
from secondaryd.downstream.replies import Withdrawn
from secondaryd.net.client import Client
from secondaryd.wire.constants import NOTIFY
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Record
from secondaryd.wire.tsig import Key, Tsig
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, follow
from tests.store.stores import records_of, wire

KEY = Key(wire("k."), "hmac-sha256", bytes(33))
KEYS = f'[keys.k]\nalgorithm = "hmac-sha256"\nsecret = "{"A" * 44}"\n'


def zone_text(serial, rest=""):
    return f"$TTL 60\n@ SOA ns admin {serial} 3600 600 86400 60\n@ NS ns\n{rest}\n"


async def serve(world, text, settings='allow_transfer = ["192.0.2.0/24"]\n', zone="example."):
    (world.folder / "zone").write_text(text)
    node = await world.node("192.0.2.1", f'[zones."{zone}"]\nfile = "../zone"\n{settings}')
    await trio.sleep(1)
    return node


async def rewrite(node, text):
    (node.world.folder / "zone").write_text(text)
    await node.reload()
    await trio.sleep(1)


def request(since=None, zone="example.", **fields):
    ours = [] if since is None else [Record(wire(zone), SOA, 0, b"\0\0" + since.to_bytes(4) + bytes(16))]
    return Message(question=Question(wire(zone), AXFR if since is None else IXFR), authority=ours, **fields)


def received(node, since=None, stream=True, zone="example."):
    return [record for reply in node.tell(request(since, zone), stream=stream) for record in reply.answer]


def outline(records):
    return " ".join(str(r.rdata[-17]) if r.rtype == SOA else r.owner[1 : r.owner[0] + 1].decode() for r in records)


async def test_reloads_are_served_by_ixfr(autojump_clock, world):
    node = await serve(world, zone_text(1, "a A 192.0.2.1\nb A 192.0.2.1"))
    await rewrite(node, zone_text(2, "b A 192.0.2.1\nc A 192.0.2.1"))
    await rewrite(node, zone_text(3, "b 5 A 192.0.2.1\nc A 192.0.2.1"))
    assert outline(received(node, 1)) == "3 1 a 2 c 2 b 3 b 3"
    assert outline(received(node, 2)) == "3 2 b 3 b 3"
    assert outline(received(node, 3)) == outline(received(node, 4)) == outline(received(node, 1, stream=False)) == "3"
    assert outline(received(node, 0)) == outline(received(node)) == "3 example b c 3"


async def test_a_secondary_that_got_an_axfr_still_serves_ixfr(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.serial, primary.records = 2, []
    node.notify(primary.ip)
    await trio.sleep(1)
    assert outline(received(node, 1)) == "2 1 www 2 2"


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (zone_text(6, "x A 300.1.1.1"), "zone:4"),
        (zone_text(5, "x A 192.0.2.1"), "serial is still 5"),
        (zone_text(5).replace("600", "700"), "serial is still 5"),
        (zone_text(4), "older than 5"),
        ("", "SOA"),
    ],
)
async def test_a_bad_file_is_reported_and_the_last_good_version_stays(autojump_clock, world, text, error):
    node = await serve(world, zone_text(5))
    before = received(node)
    await rewrite(node, text)
    assert error in node.status().error
    await node.kill()
    await node.start()
    await trio.sleep(1)
    assert (received(node), node.timer()) == (before, 86400)
    await rewrite(node, zone_text(5))
    assert node.status().state == "current"


async def test_a_primary_zone_that_becomes_secondary_starts_to_age(autojump_clock, world):
    node = await serve(world, zone_text(1))
    await node.reload('[zones."example."]\nprimaries = ["192.0.2.77"]\n')
    await trio.sleep(86399)
    assert node.serial() == 1
    await trio.sleep(2)
    assert node.serial() is None


async def test_transfers_are_refused_unless_allowed(autojump_clock, world):
    node = await serve(world, zone_text(1), 'allow_transfer = ["192.0.2.7", "key:k"]\n' + KEYS)

    def rcode(message, source, key=None, stream=True):
        packet = Tsig(key).sign(message.to_wire()) if key else message.to_wire()
        return Message.from_wire(next(node.requests.replies(packet, Client(source, "tcp" if stream else "udp")))).rcode

    assert (rcode(request(), "192.0.2.7"), rcode(request(), "192.0.2.8", KEY)) == (0, 0)
    assert (rcode(request(), "192.0.2.8"), rcode(request(0), "192.0.2.8", stream=False)) == (5, 5)
    assert rcode(request(), "192.0.2.7", Key(KEY.name, "hmac-sha256", b"wrong")) == 9
    assert rcode(request(zone="sub.example."), "192.0.2.7") == 9
    assert rcode(request(), "192.0.2.7", stream=False) == 4
    assert rcode(Message(question=Question(wire("example."), IXFR)), "192.0.2.7") == 1
    assert rcode(request(edns=Edns(version=1)), "192.0.2.7") == 16


async def test_transfers_out_are_bounded(autojump_clock, world):
    node = await serve(world, zone_text(1), 'allow_transfer = ["192.0.2.0/24"]\n[limits]\ntransfers_out = 1\n')
    under_way = node.requests.replies(request().to_wire(), Client("192.0.2.5", "tcp"))
    next(under_way)
    refusal = node.tell(request(edns=Edns()), stream=True)[0]
    assert (refusal.rcode, b"transfers_out" in refusal.option(15)) == (2, True)
    under_way.close()
    assert outline(received(node)) == "1 example 1"


async def test_notify_is_sent_after_the_commit_until_it_is_answered(autojump_clock, world):
    target, seen = Puppet(world, "192.0.2.2"), []
    target.script[SOA] = lambda request: iter(seen.extend([node.serial()] * (request.opcode == NOTIFY)) or [])
    (world.folder / "zone").write_text(zone_text(1))
    node = await world.node("192.0.2.1", '[zones."example."]\nfile = "../zone"\nnotify = ["192.0.2.99", "192.0.2.2"]\n')
    await trio.sleep(100)
    assert 4 < len(seen) < 10
    assert set(seen) == {1}
    target.script.clear()
    await trio.sleep(200)
    answered = target.notifies()
    await trio.sleep(5000)
    assert target.notifies() == answered
    assert [(one.notified_serial, one.error) for one in node.status().downstreams] == [
        (None, "connection refused"),
        (1, None),
    ]


async def test_a_change_runs_down_a_signed_chain_at_once(autojump_clock, world):
    remote = '[remotes.peer]\naddress = "192.0.2.{}"\nkey = "k"\n' + KEYS
    top = await serve(world, zone_text(1), 'allow_transfer = ["key:k"]\nnotify = ["peer"]\n' + remote.format(100))
    middle = await follow(world, "peer", extra='notify = ["192.0.2.101"]\n' + remote.format(1))
    bottom = await follow(world, middle, ip="192.0.2.101")
    await rewrite(top, zone_text(2, "".join(f"h{n} TXT {n:040}\n" for n in range(500))))
    assert received(bottom) == received(middle)
    assert (len(received(bottom)), bottom.status().last_success) == (503, "IXFR from 192.0.2.100")


async def test_the_example_of_rfc_1995(autojump_clock, world, test_data):
    folder, zone = test_data / "rfc-examples", "JAIN.AD.JP."
    node = await serve(world, (folder / "rfc1995.serial1.zone").read_text(), zone=zone)
    for serial in 2, 3:
        await rewrite(node, (folder / f"rfc1995.serial{serial}.zone").read_text())
    answers = json.loads((folder / "rfc1995.responses.json").read_text())["answers"]
    for since, kind in (1, "incremental"), (0, "full"):
        expected = [to_line(records_of(zone, line)[0]).lower() for line in answers[kind]]
        got = [to_line(record).lower() for record in received(node, since, zone=zone)]
        assert got == expected if since else sorted(got) == sorted(expected)


async def test_an_unchanged_file_is_not_parsed_again_unless_it_includes_another(autojump_clock, world, monkeypatch):
    node, parsed, zone_file = await serve(world, zone_text(1)), [], read.ZoneFile
    monkeypatch.setattr(read, "ZoneFile", lambda *args, **options: parsed.append(args) or zone_file(*args, **options))
    await node.kill()
    await node.start()
    await rewrite(node, zone_text(1))
    assert (parsed, node.status().state) == ([], "current")
    for serial in 2, 3:
        (world.folder / "part").write_text(zone_text(serial))
        await rewrite(node, "$include part\n")
        assert node.serial() == serial
    assert len(parsed) == 2


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ("A" * 44, "B" * 44, "its key has been removed or changed"),
        ("key:k", "192.0.2.99", "not in the zone's allow_transfer"),
        ('"example."', '"other."', "the zone has been removed"),
        ('"key:k"', '"192.0.2.99", "key:k"', None),
    ],
)
async def test_a_transfer_under_way_ends_when_its_right_is_withdrawn(autojump_clock, world, before, after, cause):
    hosts = "".join(f"h{number} TXT {'x' * 200}\n" for number in range(300))
    node = await serve(world, zone_text(1, hosts), 'allow_transfer = ["key:k"]\n' + KEYS)
    under_way = node.requests.replies(Tsig(KEY).sign(request().to_wire()), Client("192.0.2.5", "tcp"))
    assert Message.from_wire(next(under_way)).answer
    await node.reload(node.text.replace(before, after))
    if cause:
        with pytest.raises(Withdrawn, match=cause):
            next(under_way)
    else:
        assert Message.from_wire(list(under_way)[-1]).answer[-1].rtype == SOA
