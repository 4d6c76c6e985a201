"""Transfers in: odd and broken primaries, several primaries, and limits."""

import pytest
import trio

from secondaryd.peers import quota
from secondaryd.peers.serials import question
from secondaryd.refresh.questions import Method, transfer_request
from secondaryd.store.data import patch
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Record
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.store.stores import wire


def addresses(node, label="www"):
    return {record.rdata[3] for record in node.ask(f"{label}.example.", 1).answer}


def passed_on(node):
    replies = node.tell(Message(question=Question(wire("example."), AXFR)), stream=True)
    return [record for reply in replies for record in reply.answer if record.rtype not in (SOA, 2)]


def one_by_one(primary, *records):
    return lambda request: (primary.say(request, record) for record in records)


async def announce(node, primary, serial):
    primary.serial = serial
    assert node.notify(primary.ip) == 0
    await trio.sleep(0.9)


async def test_records_are_kept_exactly_but_for_repeats_and_strangers(autojump_clock, world):
    primary = Puppet(world)
    kept = [
        a("Host"),
        Record(wire("hOST.example."), 65281, 2**31 + 5, b"\xc0\x0c"),
        Record(wire("alias.example."), 5, 1, wire("hOST.Example.")),
        Record(wire("box.example."), 14, 1, wire("a.example.") + wire("b.example.")),
        Record(wire("odd.example."), 15, 1, b"\0"),
        Record(wire("big.example."), 16, 1, (b"\xff" + b"x" * 255) * 250),
        Record(wire("sub.example."), 39, 1, b"\0"),
        a("hidden.sub"),
    ]
    strangers = [a("ns", zone="other."), a("ch")._replace(rclass=3), primary.soa(zone="sub.example.")]
    primary.script[AXFR] = one_by_one(primary, primary.soa(), *kept, *strangers, a("host"), primary.soa())
    assert sorted(passed_on(await follow(world, primary))) == sorted(kept)


@pytest.mark.parametrize("spills", [False, True])
async def test_an_ixfr_in_steps_is_applied_as_one_version(autojump_clock, world, monkeypatch, spills):
    monkeypatch.setattr(patch, "MAX_NODES", 0 if spills else 100)
    monkeypatch.setattr(patch, "MAX_MEMORY", 0 if spills else 1 << 20)
    primary = Puppet(world)
    node, soa = await follow(world, primary), primary.soa
    primary.script[IXFR] = one_by_one(
        primary, soa(3), soa(1), soa(2), a("www", 2), a("www", 9), soa(2), a("www", 9), soa(3), a("www", 3), soa(3)
    )
    await announce(node, primary, 3)
    assert (node.serial(), addresses(node), primary.count(AXFR)) == (3, {1, 2, 3}, 1)
    assert node.status().last_success == "IXFR from 192.0.2.1"


@pytest.mark.parametrize(
    "fault",
    [
        "refused",
        "notimp",
        "hangs up",
        "removes a stranger",
        "starts elsewhere",
        "has a gap",
        "empty",
        "silence",
        "lone SOA",
    ],
)
async def test_an_ixfr_that_is_refused_or_does_not_fit_leads_to_axfr(autojump_clock, world, fault):
    primary = Puppet(world)
    node, soa = await follow(world, primary), primary.soa

    def hang_up(request):
        raise ConnectionResetError

    primary.script[IXFR] = {
        "refused": lambda request: iter([primary.say(request, rcode=5)]),
        "notimp": lambda request: iter([primary.say(request, rcode=4)]),
        "hangs up": hang_up,
        "silence": one_by_one(primary),
        "lone SOA": one_by_one(primary, soa(5)),
        "removes a stranger": one_by_one(primary, soa(5), soa(1), a("www", 2), soa(5), soa(5)),
        "starts elsewhere": one_by_one(primary, soa(5), soa(2), soa(5), soa(5)),
        "has a gap": one_by_one(primary, soa(5), soa(1), soa(2), soa(3), soa(5), soa(5)),
        "empty": one_by_one(primary, soa(5), soa(5)),
    }[fault]
    primary.records = [a("www", 7)]
    await announce(node, primary, 5)
    await trio.sleep(6 * (fault in ("silence", "lone SOA")))
    assert (node.serial(), addresses(node)) == (5, {7})
    assert primary.asked[-1][1].option(9) == b""


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ("cut short", "closed before the final SOA"),
        ("closing SOA differs", "closing SOA"),
        ("no opening SOA", "does not begin"),
        ("records after the end", "follow the closing SOA"),
        ("garbage", "malformed"),
        ("error midway", "SERVFAIL"),
        ("stalls", "transfer_idle"),
        ("never ends", "transfer_time"),
        ("too large", "max_size"),
    ],
)
async def test_a_broken_transfer_changes_nothing_and_status_says_why(autojump_clock, world, fault, error):
    primary = Puppet(world)
    node = await follow(
        world, primary, extra='ixfr = false\nmax_size = "10K"\n[limits]\ntransfer_idle = 5\ntransfer_time = 20\n'
    )

    def broken(request):
        say, soa, new = lambda *records, **how: primary.say(request, *records, **how), primary.soa, a("www", 2)
        yield from {
            "closing SOA differs": [say(soa(), new, soa(3))],
            "no opening SOA": [say(new, soa(), soa())],
            "records after the end": [say(soa(), new, soa(), new)],
            "garbage": [say(soa(), new), say(soa())[:-3]],
            "error midway": [say(soa(), new), say(rcode=2)],
            "stalls": [say(soa(), new), 9],
            "never ends": [say(soa()), *[say(new), 3] * 20],
            "too large": [say(soa(), *[a(f"h{n}") for n in range(600)], soa())],
        }.get(fault, [say(soa(), new)])
        raise ConnectionResetError

    primary.script[AXFR] = broken
    await announce(node, primary, 2)
    await trio.sleep(21)
    status = node.status()
    assert (node.serial(), addresses(node), status.announced_serial, status.state) == (1, {1}, 2, "retrying")
    assert error in status.primaries[0].error
    primary.script.clear()
    await trio.sleep(100)
    assert (node.serial(), node.status().announced_serial, node.status().error) == (2, None, None)


async def test_serials_wrap_and_zero_is_one_of_them(autojump_clock, world):
    primary = Puppet(world, serial=2**32 - 5)
    node = await follow(world, primary)
    for announced, served in (0, 0), (7, 7), (2**31 + 8, 7):
        await announce(node, primary, announced)
        assert node.serial() == served


async def test_notifies_during_a_transfer_lead_to_one_more_check(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    node = await follow(world, primary)
    primary.script[IXFR] = lambda request: iter([2, *primary.usual(request)])
    for serial in 2, 3, 4:
        primary.serial = serial
        node.notify(primary.ip)
        await trio.sleep(0.3)
    await trio.sleep(10)
    assert (node.serial(), primary.count(SOA)) == (4, 2)


async def test_notify_counts_only_from_primaries_and_those_allowed(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    node = await follow(world, primary, extra='allow_notify = ["192.0.2.9"]\n')
    assert (node.notify("192.0.2.8"), node.notify(primary.ip, "other.")) == (5, 9)
    await trio.sleep(5)
    assert primary.count(SOA) == 0
    assert node.notify("192.0.2.9") == 0
    await trio.sleep(5)
    assert primary.count(SOA) == 1


async def test_the_notifier_is_asked_first_and_a_dead_primary_delays_nothing(autojump_clock, world):
    dead, first, second = (Puppet(world, f"192.0.2.{n}") for n in (1, 2, 3))
    world.cut.add(frozenset((dead.ip, "192.0.2.100")))
    node = await follow(world, dead, first, second)
    assert node.serial() == 1
    for serial in 2, 3, 4:
        first.serial = second.serial = serial
        node.notify(second.ip)
        await trio.sleep(0.15)
        assert node.serial() == serial
    assert (first.count(IXFR), second.count(IXFR)) == (0, 3)
    await trio.sleep(30)
    assert (node.status().state, node.status().primaries[0].error) == ("current", "no reply in 5s")


async def test_a_primary_that_lags_or_fails_hides_no_newer_serial(autojump_clock, world):
    lagging, failing, good = (Puppet(world, f"192.0.2.{n}", refresh=100) for n in (1, 2, 3))
    node = await follow(world, lagging, failing, good)
    failing.serial = good.serial = 2
    failing.script[IXFR] = failing.script[AXFR] = lambda request: iter([failing.say(request, rcode=5)])
    await trio.sleep(101)
    assert (node.serial(), node.status().state) == (2, "current")


async def test_a_dead_primary_does_not_slow_many_zones(autojump_clock, world):
    dead, good = Puppet(world), Puppet(world, "192.0.2.2")
    world.cut.add(frozenset((dead.ip, "192.0.2.100")))
    zones = [f"z{n}.example." for n in range(200)]
    node = await follow(world, dead, good, zones=zones)
    await trio.sleep(6)
    assert all(node.serial(zone) == 1 for zone in zones)


async def test_transfers_in_flight_are_bounded_and_hold_up_no_renewal(autojump_clock, world, monkeypatch):
    monkeypatch.setattr(quota, "UNCOMMITTED", 64 << 10)
    primary, zones = Puppet(world, refresh=5, expire=20), [f"z{n}.example." for n in range(120)]
    node = await follow(world, primary, zones=["example.", *zones], extra="[limits]\ntransfers_in_per_primary = 4\n")
    await trio.sleep(2)
    flying, most = set(), 0

    def slow(request):
        nonlocal most
        flying.add(request.question.name)
        most = max(most, len(flying))
        yield primary.say(request, soa := primary.soa(2, request.question.name), Record(soa.owner, 2, 1, b"\0"))
        yield 3
        flying.remove(request.question.name)
        yield primary.say(request, soa)

    def serial_of(request):
        yield primary.say(
            request, primary.soa(1 if request.question.name == wire("example.") else 2, request.question.name)
        )

    primary.script = {SOA: serial_of, IXFR: slow, AXFR: slow}
    for _ in range(110):
        await trio.sleep(1)
        assert node.serial() == 1
    assert most == 4
    assert all(node.serial(zone) == 2 for zone in zones)


async def test_retransfer_takes_the_zone_whatever_its_serial(autojump_clock, world):
    primary = Puppet(world, serial=5)
    node = await follow(world, primary)
    primary.serial, primary.records = 4, [a("www", 8)]
    assert await node.refresh(whole=True) is None
    assert (node.serial(), addresses(node)) == (4, {8})


async def test_a_zone_dropped_during_its_transfer_leaves_nothing(autojump_clock, world):
    primary = Puppet(world)
    primary.script[AXFR] = lambda request: iter([5, *primary.usual(request)])
    node = await follow(world, primary)
    await node.reload("")
    await trio.sleep(10)
    assert node.ask().rcode == 5
    with node.store.read() as txn:
        assert [*txn.zones.items(), *txn.nodes.items(), *txn.garbage.items()] == []


@pytest.mark.parametrize("edns", [False, True])
@pytest.mark.parametrize("ours", [None, Record(wire("Example."), SOA, 5, wire("ns.example.") + bytes(21))])
def test_the_quick_transfer_request_is_the_usual_question(edns, ours):
    rtype, origin = IXFR if ours else AXFR, wire("example.")
    expected = question(origin, rtype, edns=edns, ours=ours)
    expected.id = 7
    assert Message.from_wire(transfer_request(7, origin, Method(rtype, edns), ours)) == expected
