"""Transfers and commands against reloads and catalogs, and serials that come round again."""

import pytest
import trio

from secondaryd.wire.message import Message, Question
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire

CATALOG = '[zones."catalog.invalid"]\ncatalog = true\nfile = "catalog"\nprimaries = "192.0.2.1"\n'
OPEN = 'allow_transfer = "192.0.2.0/24"\n'


def write(world, name, serial, text, expire=86400):
    (folder := world.folder / "192.0.2.100").mkdir(exist_ok=True)
    (folder / name).write_text(f"$TTL 300\n@ SOA . . {serial} 3600 1 {expire} 60\n@ NS .\n{text}\n")


def list_members(world, serial, label, zones=(ZONE,)):
    listed = "".join(f"{label}{number}.zones PTR {zone}\n" for number, zone in enumerate(zones))
    write(world, "catalog", serial, f'version TXT "2"\n{listed}')


def slow(primary, seconds):
    primary.script = dict.fromkeys((IXFR, AXFR), lambda request: iter([seconds, *primary.usual(request)]))


def www(node):
    return node.ask("www.example.", 1).answer[0].rdata[-1]


def is_incremental(node, primary, serial):
    request = Message(question=Question(wire(ZONE), IXFR), authority=[primary.soa(serial)])
    return [record for reply in node.tell(request, stream=True) for record in reply.answer][1].rtype == SOA


async def change(node, primary, serial, last, *, whole=False):
    primary.serial, primary.records = serial, [a("www", last), *(a(f"h{number}") for number in range(20))]
    assert await node.refresh(whole=whole) is None
    assert (node.serial(), www(node)) == (serial, last)


@pytest.mark.parametrize("loaded", [0, 1, 30])
async def test_zones_made_secondary_while_their_files_load_still_expire(autojump_clock, world, loaded):
    zones = [f"z{number}.example." for number in range(30)]
    write(world, "zone", 1, "", expire=2)
    node = await world.node("192.0.2.100", "".join(f'[zones."{zone}"]\nfile = "zone"\n' for zone in zones))
    while sum(zone.header is not None for zone in node.zones.served.values()) < loaded:
        await trio.sleep(0)
    await node.reload("".join(f'[zones."{zone}"]\nprimaries = "192.0.2.9"\n' for zone in zones))
    await trio.sleep(2.1)
    assert {node.serial(zone) for zone in zones} == {None}


async def test_a_transfer_under_way_does_not_replace_the_file_that_the_zone_now_has(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.serial = 9
    slow(primary, 2)
    node.notify(primary.ip)
    await trio.sleep(1)
    write(world, "zone", 2, "www A 192.0.2.7")
    await node.reload(f'[zones."{ZONE}"]\nfile = "zone"\n')
    await trio.sleep(10)
    assert (node.serial(), www(node), node.status().expires_in) == (2, 7, None)


async def test_a_primary_that_is_taken_off_the_list_delivers_nothing_more(autojump_clock, world):
    old, new = Puppet(world), Puppet(world, "192.0.2.2")
    node = await follow(world, old)
    old.serial = 9
    slow(old, 2)
    node.notify(old.ip)
    await trio.sleep(1)
    await node.reload(node.text.replace(f'"{old.ip}"', f'"{new.ip}"'))
    await trio.sleep(10)
    assert (node.serial(), [one.name for one in node.status().primaries]) == (1, [new.ip])


@pytest.mark.parametrize("moment", [0.5, 1.02, 1.03, 1.04, 1.05])
async def test_members_relabelled_during_their_first_transfer_recover(autojump_clock, world, moment):
    primary, zones = Puppet(world, offers=9000), [f"z{number}.example." for number in range(10)]
    slow(primary, 1)
    list_members(world, 1, "old", zones)
    node = await world.node("192.0.2.100", CATALOG)
    await trio.sleep(moment)
    list_members(world, 2, "new", zones)
    await node.reload()
    await trio.sleep(5)
    assert {(node.status(zone).state, node.status(zone).primaries[0].failures) for zone in zones} == {("current", 0)}


async def test_a_zone_handed_over_to_a_catalog_keeps_answering(autojump_clock, world):
    primary = Puppet(world)
    list_members(world, 1, "m")
    node = await follow(world, primary, extra=CATALOG)
    del world.hosts[primary.ip]
    await node.reload(CATALOG)
    assert node.serial() == 1
    await trio.sleep(10)
    assert (node.serial(), node.status().catalog) == (1, "catalog.invalid.")


async def test_a_promoted_zone_with_new_content_needs_a_new_serial(autojump_clock, world):
    node = await follow(world, Puppet(world, serial=5))
    write(world, "zone", 5, "www A 192.0.2.2")
    reading = (await node.reload(f'[zones."{ZONE}"]\nfile = "zone"\n'))[wire(ZONE)]
    await reading.wait()
    assert "the serial is still 5" in reading.error
    assert www(node) == 1


async def test_a_downstream_gets_the_whole_zone_from_a_serial_that_had_two_contents(autojump_clock, world):
    primary = Puppet(world)
    first = await follow(world, primary)
    await change(first, primary, 5, 1)
    second = await follow(world, first, ip="192.0.2.101")
    await change(first, primary, 5, 2, whole=True)
    await change(first, primary, 6, 2)
    assert await second.refresh() is None
    assert (second.serial(), www(second)) == (6, 2)
    await change(first, primary, 7, 3)
    assert [is_incremental(first, primary, serial) for serial in (5, 6)] == [False, True]


@pytest.mark.parametrize("how", ["retransfer", "rollback", "catalog reset"])
async def test_no_ixfr_starts_from_a_serial_that_has_come_round_again(autojump_clock, world, how):
    primary = Puppet(world)
    list_members(world, 1, "old")
    node = await world.node("192.0.2.100", CATALOG + OPEN)
    await trio.sleep(1)
    await change(node, primary, 2, 2)
    await change(node, primary, 3, 3)
    assert is_incremental(node, primary, 2)
    primary.serial, primary.records = 2, [a("www", 2)]
    if how == "retransfer":
        await change(node, primary, 2, 2, whole=True)
    elif how == "rollback":
        zone = node.zones.get(wire(ZONE))
        await node.versions.rollback(zone, node.versions.history(zone)[-1].step, dry_run=False)
        await node.versions.release(zone)
    else:
        list_members(world, 2, "new")
        await node.reload()
    await trio.sleep(1)
    assert node.serial() == 2
    for serial in 3, 4, 5:
        await change(node, primary, serial, 10 + serial)
    assert [is_incremental(node, primary, serial) for serial in (3, 4)] == [False, True]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(
    ("edit", "error"),
    [
        (lambda text: text + 'allow_notify = "192.0.2.9"\n', None),
        (lambda text: text + "ixfr = false\n", None),
        (lambda text: text.replace('"192.0.2.1"', '"192.0.2.2"'), None),
        (lambda text: text.replace('"192.0.2.1"', '"192.0.2.9"'), "connection refused"),
        (lambda text: f'[zones."{ZONE}"]\nfile = "zone"\n', "changed between `file` and `primaries`"),
        (lambda text: "", "was removed"),
    ],
    ids=["harmless", "restarted", "new primary", "dead primary", "file", "removed"],
)
async def test_a_command_that_a_reload_interrupts_is_finished_or_fails(autojump_clock, world, edit, error, whole):
    primary, other = Puppet(world), Puppet(world, "192.0.2.2")
    node = await follow(world, primary)
    write(world, "zone", 3, "")
    for one in primary, other:
        one.serial, one.records = 1 if whole else 2, [a("www", 2)]
    slow(primary, 2)
    command = node.zones.get(wire(ZONE)).source.request(whole=whole)
    await trio.sleep(1)
    await node.reload(edit(node.text))
    with trio.fail_after(10):
        await command.wait()
    if error:
        assert error in command.error
    else:
        assert (command.error, www(node)) == (None, 2)
