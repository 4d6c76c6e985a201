"""backup, restore and export, on stores that no daemon has open unless a test starts one."""

import lzma
import os
import random
import time
from contextlib import closing
from pathlib import Path

import pytest
import trio

from secondaryd.store import additions, clock, offline, zone_list
from secondaryd.store.committer import Committer, server_secret, stored_clock
from secondaryd.store.data import journal
from secondaryd.store.header import FOREVER
from secondaryd.store.lmdb.database import FILE_NAME, Database
from secondaryd.store.store import Store
from secondaryd.store.tables import HOLDS, Addition, Hold
from secondaryd.wire.record import Record
from tests.compat import write_state
from tests.harness.scripted import Primary
from tests.harness.servers import Zone
from tests.soak.crashes import Cache
from tests.soak.daemon import Daemon
from tests.soak.versions import Versions
from tests.store.stores import load, purge_kept, records_of, wire

ORIGIN, STATE, DAY = wire("example."), Path("state"), 86400
FORMAT_1 = Path(write_state.__file__).with_name("format-1.mdb.xz")


def publish(*serials, lease=7 * DAY, folder=STATE, then=lambda txn, now: None):
    async def run():
        store = Store(Committer(database, clock.Clock()))
        for serial in serials:
            text = f"@ SOA ns admin {serial} 1 1 604800 1\n@ NS ns\nwww TXT {serial}"
            await load(store, ORIGIN, records_of("example.", text), store.now() + lease)
        server_secret(store.committer)
        await store.write(lambda txn: then(txn, store.now()))

    folder.mkdir(exist_ok=True)
    with closing(Database(folder, durable=False)) as database:
        trio.run(run)


def stored(read, folder=STATE):
    with offline.reading(folder) as database, database.read() as txn:
        return read(txn)


def time_left(folder=STATE):
    return stored(lambda txn: txn.header(ORIGIN).deadline - stored_clock(txn).now(), folder)


def files():
    """LMDB's table of readers and the daemon's lock are no state."""
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*") if not path.name.endswith("lock")}


def move_clocks(monkeypatch, wall=0, uptime=0, boot=None, machine=None):
    monkeypatch.setattr(clock.time, "time", lambda real=time.time: real() + wall)
    monkeypatch.setattr(
        clock.time,
        "clock_gettime",
        lambda which, real=time.clock_gettime: real(which) + uptime * (which == time.CLOCK_BOOTTIME),
    )
    if boot:
        monkeypatch.setattr(clock, "_boot_id", lambda: boot)
    if machine:
        monkeypatch.setattr("secondaryd.store.backup.restore.this_machine", lambda: machine)


@pytest.fixture
def backup(cli):
    publish(1, 2)
    assert cli("backup", "copy").out.startswith("wrote copy: 1 zone, ")
    return Path("copy")


def test_a_backup_is_private_and_brings_the_zone_back(cli, backup):
    assert backup.stat().st_mode & 0o777 == 0o600
    assert cli("restore", backup, "--state-dir", "a/b").out.startswith("restored 1 zone to ")
    assert cli("export", "example", "--state-dir", "a/b") == cli("export", "example")
    assert stored(lambda txn: [step.serial for step in journal.steps_since(txn, ORIGIN, 1)], Path("a/b")) == [1]
    assert Path("a/b").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("backup copy", "copy exists; give --force"),
        ("backup absent/copy", "cannot write absent/copy: no such file"),
        ("backup state", "is a directory"),
        ("backup pipe --force", "not a regular file"),
        ("backup state/zones.mdb --force", "part of the state"),
        ("backup state/trust-anchors.json", "part of the state"),
        ("backup new --state-dir absent", "there is no store in"),
        ("restore copy", "already holds a store; give --force"),
        ("restore absent --force", "absent: no such file"),
        ("restore pipe --force", "not a regular file"),
        ("restore empty --state-dir new", "not a backup"),
        ("restore zeros --force", "not a backup"),
        ("export other", "there is no zone other."),
        ("export example --state-dir absent", "there is no store in"),
        ("export example -o state/zones.mdb", "part of the state"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, backup, arguments, words):
    os.mkfifo("pipe")
    Path("empty").touch()
    Path("zeros").write_bytes(bytes(1 << 14))
    before = files()
    code, out, err = cli(*arguments.split())
    assert (bool(code), out, err.count("\n"), words in err) == (True, "", 1, True), err
    assert files() == before


def test_any_damage_to_a_backup_is_found(cli, backup):
    rng, whole = random.Random(1), backup.read_bytes()
    for at in *rng.sample(range(len(whole)), 20), *range(len(whole) - 100, len(whole), 7), 8192:
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            backup.write_bytes(damaged)
            code, _, err = cli("restore", backup, "--state-dir", "new")
            assert (code, err[:20], Path("new").exists()) == (1, "cannot restore copy:", False)


def test_a_backup_from_a_later_release_is_refused(cli):
    publish(1, then=lambda txn, _: txn.set_number(b"format", 99))
    assert "it has format 99, from a later release" in cli("restore", STATE / FILE_NAME, "--state-dir", "new").err


@pytest.mark.parametrize(
    ("clocks", "lost"),
    [
        ({"wall": DAY, "uptime": DAY}, DAY),
        ({"wall": -400 * DAY, "uptime": DAY}, DAY),
        ({"wall": DAY, "uptime": 300 * DAY, "boot": b"other", "machine": b"other"}, DAY),
        ({"wall": -DAY, "boot": b"other", "machine": b"other"}, 7 * DAY),
    ],
)
def test_the_timer_has_run_on(cli, backup, monkeypatch, clocks, lost):
    move_clocks(monkeypatch, **clocks)
    out = cli("restore", backup, "--state-dir", "new").out
    assert 7 * DAY - lost - 60 < time_left(Path("new")) <= 7 * DAY - lost
    assert ("age is unknown" in out) == ("expired" in out) == (lost == 7 * DAY)
    move_clocks(monkeypatch, wall=-DAY)
    assert time_left(Path("new")) <= 7 * DAY - lost


def test_zones_that_were_added_since_the_backup_are_named(cli):
    def adding(name):
        return lambda txn, now: additions.save(txn, wire(name), Addition(("192.0.2.1",)))

    publish(1, then=adding("early."))
    cli("backup", "copy")
    publish(then=adding("late."))
    assert "added since the backup, and no longer served: late\n" in cli("restore", "copy", "--force").out
    again = cli("restore", "copy", "--force")
    assert (again.code, "added since" in again.out) == (0, False)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:9000], lambda data: data.replace(wire("late."), b"\x3flate\0")],
    ids=["cut short", "a name"],
)
def test_a_damaged_store_cannot_name_its_added_zones_and_that_is_said(cli, backup, damage):
    publish(then=lambda txn, now: additions.save(txn, wire("late."), Addition(("192.0.2.1",))))
    (STATE / FILE_NAME).write_bytes(damage((STATE / FILE_NAME).read_bytes()))
    done = cli("restore", backup, "--force")
    assert done.code == 0 and "cannot be read to name them\nadd them again" in done.out
    assert "added" not in cli("restore", backup, "--state-dir", "new").out


def test_a_shorter_lease_that_came_after_the_backup_stands(cli, backup):
    publish(3, lease=DAY)
    assert "older serial than secondaries may have: example\n" in cli("restore", backup, "--force").out
    assert DAY - 60 < time_left() <= DAY


def test_a_restore_can_be_undone(cli, backup):
    publish(3)
    later = cli("export", "example").out
    cli("restore", backup, "--force")
    assert cli("export", "example").out != later
    assert cli("restore", STATE / "zones.mdb.replaced", "--force").code == 0
    assert cli("export", "example").out == later


def test_a_damaged_store_can_be_replaced_but_not_backed_up(cli, backup):
    (STATE / FILE_NAME).write_bytes((STATE / FILE_NAME).read_bytes()[:9000])
    assert "is damaged" in cli("backup", backup, "--force").err
    assert cli("restore", backup, "--force").code == 0
    assert stored(lambda txn: txn.header(ORIGIN).serial) == 2


@pytest.mark.parametrize("is_lost", [False, True])
def test_no_ixfr_starts_from_a_serial_that_the_later_state_handed_out(cli, is_lost):
    publish(1, lease=FOREVER)
    cli("backup", "copy")
    publish(2, 3, lease=FOREVER)
    if is_lost:
        (STATE / FILE_NAME).unlink()
    cli("restore", "copy", "--force")
    publish(2, 3, 4, 5, 200, 201, lease=FOREVER)
    with_ixfr = stored(lambda txn: [n for n in (1, 2, 3, 4, 5, 200) if journal.steps_since(txn, ORIGIN, n)])
    assert with_ixfr == ([200] if is_lost else [4, 5, 200])


def test_a_held_zone_stays_held_and_can_be_renewed(cli):
    publish(1, then=lambda txn, now: HOLDS.put(txn, ORIGIN, Hold("hold", now)))
    cli("backup", "copy")
    cli("restore", "copy", "--force")
    assert stored(lambda txn: (HOLDS.get(txn, ORIGIN).cause, txn.header(ORIGIN).needs_transfer)) == ("hold", False)


def test_a_hold_that_came_after_the_backup_is_kept_and_named(cli, backup):
    assert "held" not in cli("restore", backup, "--force").out
    publish(3, then=lambda txn, now: HOLDS.put(txn, ORIGIN, Hold("rollback", now)))
    assert "held at the backup's version until `secondaryd release`: example\n" in cli("restore", backup, "--force").out
    assert stored(lambda txn: (HOLDS.get(txn, ORIGIN).cause, txn.header(ORIGIN).serial)) == ("hold", 2)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_what_root_makes_belongs_to_the_folders_owner(cli, backup):
    (new := Path("new")).mkdir()
    os.chown(new, 1234, 1234)
    cli("restore", backup, "--state-dir", new)
    assert cli("export", "example", "--state-dir", new).code == 0
    assert {path.stat().st_uid for path in new.iterdir()} == {1234}


def test_format_1_is_exported_and_backed_up_as_it_is_and_restored_as_the_current_one(cli):
    STATE.mkdir()
    (STATE / FILE_NAME).write_bytes(lzma.decompress(FORMAT_1.read_bytes()))
    before = files()
    zone = cli("export", write_state.SECONDARY).out
    assert len(zone.splitlines()) == len(write_state.scripts(3)[0].whole()) - 1
    assert files() == before
    assert cli("backup", "copy").code == 0
    with closing(Database.of_copy(Path("copy"), readonly=True)) as copy:
        assert copy.format == 1
    for source in "copy", STATE / FILE_NAME:
        assert cli("restore", source, "--state-dir", "new", "--force").code == 0
        assert cli("export", write_state.SECONDARY, "--state-dir", "new").out == zone
    assert cli("restore", "copy", "--force").code == 0


def test_a_removed_zone_is_exported_whole_even_if_it_is_purged_meanwhile(cli):
    publish(1, then=lambda txn, now: zone_list.remove(txn, [ORIGIN], now))
    assert len(cli("export", "example").out.splitlines()) == 3
    with closing(Database(STATE)) as database:
        records = offline.stored_records(database, ORIGIN)
        assert isinstance(next(records), Record)
        Committer(database, clock.Clock()).commit(lambda txn: (purge_kept(txn, ORIGIN), txn.nodes.clear()))
        assert len(list(records)) == 2


def test_a_daemon_starts_from_a_backup_flushes_its_caches_and_catches_up(cli, tmp_path):
    versions = Versions("example.", 100)
    with Primary([versions]) as primary, closing(Cache()) as cache:
        zone = Zone(versions.zone, primaries=[primary.port], extra='caches = ["c"]')
        with Daemon(tmp_path, [zone], extra=cache.settings) as daemon:
            daemon.serving()
            assert cli("backup", "copy").code == 0
            assert "another secondaryd" in cli("restore", "copy", "--force").err
            daemon.follow(versions)
            daemon.stop()
            assert cli("restore", "copy", "--force").code == 0
            versions.silent = True
            cache.flushed.clear()
            assert versions.whole_version_at(daemon.start().ready().address) == 1
            daemon.until(lambda: (ORIGIN, "subtree") in cache.flushed)
            versions.silent = False
            assert versions.whole_version_at(daemon.serving(versions.zone, 2).address) == 2


@pytest.mark.parametrize("size", [3, 4096, 10_000])
def test_trust_anchors_come_back_but_replace_none_that_are_there(cli, size):
    publish(1)
    (STATE / "trust-anchors.json").write_text(content := "[]".ljust(size))
    assert cli("backup", "copy").code == 0
    assert "restored the resolver's trust anchors" in cli("restore", "copy", "--state-dir", "new").out
    restored = Path("new/trust-anchors.json")
    assert (restored.read_text(), restored.stat().st_mode & 0o777) == (content, 0o600)
    assert cli("export", "example", "--state-dir", "new") == cli("export", "example")
    restored.write_text("newer")
    assert "kept the trust anchors" in cli("restore", "copy", "--state-dir", "new", "--force").out
    assert restored.read_text() == "newer"


def test_a_backup_with_no_trust_anchors_brings_none(cli, backup):
    with open(STATE / FILE_NAME, "ab") as store:  # A plain copy of a store can end in pages that are not in use.
        store.write(b"x" * 4096)
    for number, file in enumerate([backup, STATE / FILE_NAME]):
        result = cli("restore", file, "--state-dir", f"new{number}")
        assert (result.code, "anchors" in result.out) == (0, False)
        assert not Path(f"new{number}/trust-anchors.json").exists()


def test_a_damaged_zone_is_named_by_every_command_that_reads_it(cli):
    def garble(txn, _):
        key, node = next(txn.nodes.items())
        txn.nodes.put(key, node[:-1] + bytes([node[-1] ^ 1]))

    publish(1, then=garble)
    for command in ["verify"], ["export", "example"], ["backup", "copy"]:
        done = cli(*command)
        assert (done.code, "the stored copy is damaged" in done.err) == (1, True)
    assert Path("copy").exists()
