"""The commands against a real daemon, its cache, and Knot DNS behind it."""

import json
import time
from contextlib import closing

import pytest

from secondaryd.wire.text import name_from_text
from tests.harness.client import eventually, notify, serial, values
from tests.harness.scripted import Primary, Script, record
from tests.harness.servers import Secondaryd, Zone
from tests.soak.crashes import Cache

ZONE = "shop.test."
SIGNATURE = "A 13 3 300 20800101000000 20200101000000 1 shop.test. {}AA=="


def content(last, count=10):
    www = [
        record(f"www.{ZONE}", "A", f"192.0.2.{last}"),
        record(f"www.{ZONE}", "RRSIG", SIGNATURE.format(f"AAA{last}")),
    ]
    return www + [record(f"h{number}.{ZONE}", "TXT", "x") for number in range(count)]


@pytest.fixture
def shop(tmp_path, cli):
    script = Script(ZONE, records=content(1))
    with Primary([script]) as primary, closing(Cache()) as cache:
        zone = Zone(ZONE, primaries=[primary.port], extra='max_shrink = 50\ncaches = ["c"]\nnotify = ["127.0.0.1:9"]')
        with Secondaryd(tmp_path / "ours", [zone], extra=cache.settings) as daemon:
            daemon.serving(ZONE, 1).until(lambda: "info ready" in daemon.log())

            def push(records):
                script.serial, script.records = script.serial + 1, records
                notify(daemon.address, ZONE)

            daemon.push, daemon.cache = push, cache
            daemon.typed = lambda *arguments: cli(*arguments, "--state-dir", daemon.folder / "state")
            for last in 2, 3:
                push(content(last))
                daemon.serving(ZONE, last)
            yield daemon
            assert "internal error" not in daemon.log()


def changed(result):
    return [" ".join(line.split()) for line in result.out.splitlines() if line[0] in "-+" and "SOA" not in line]


def test_history_and_diff_show_what_changed(shop):
    versions = json.loads(shop.typed("history", ZONE, "--json").out)
    assert [(one["serial"], one["added"], one["removed"], one["state"]) for one in versions] == [
        (1, 14, 0, "earlier"),
        (2, 2, 2, "earlier"),
        (3, 2, 2, "served"),
    ]
    assert all("AXFR from" in one["source"] and one["time"] > 1e9 for one in versions)
    assert len(shop.typed("history", ZONE).out.splitlines()) == 4
    for serials, old, new in ((), 2, 3), ((1,), 1, 3), ((1, 2), 1, 2), ((3, 1), 3, 1):
        result = shop.typed("diff", ZONE, *serials)
        assert changed(result) == [f"-www.{ZONE} 300 IN A 192.0.2.{old}", f"+www.{ZONE} 300 IN A 192.0.2.{new}"]
        assert "1 signature removed and 1 added" in result.out
    assert len(changed(shop.typed("diff", ZONE, "--signatures"))) == 4
    assert changed(shop.typed("diff", ZONE, 3)) == []


def test_a_bad_push_is_stopped_shown_and_accepted(shop):
    shop.push(content(3, count=0))
    assert eventually(lambda: shop.typed("status").code == 1)
    assert "serial 4 is kept back: it would lose 10 of 14 records" in shop.typed("status", ZONE).out
    assert (shop.typed("refresh", ZONE).code, len(changed(shop.typed("diff", ZONE)))) == (1, 10)
    assert shop.typed("release", ZONE).out == "shop.test: accepted; serial 4 is served\n"
    assert (serial(shop.port, ZONE, 5), shop.typed("status").code) == (4, 0)


def test_after_a_hold_a_bad_push_is_accepted_only_by_its_serial(shop):
    shop.typed("hold", ZONE)
    shop.push(content(3, count=0))
    assert "serial 4 is kept back" in shop.typed("release", ZONE).err
    again = shop.typed("release", ZONE)
    assert (again.code, again.err.endswith("add --serial 4\n"), serial(shop.port, ZONE, 5)) == (1, True, 3)
    assert shop.typed("release", ZONE, "--serial", 4).out == "shop.test: accepted; serial 4 is served\n"


def test_rollbacks_go_further_back_flush_the_cache_and_end_with_release(shop):
    def www():
        return values(shop.port, f"www.{ZONE}", "A", timeout=5)

    assert changed(shop.typed("rollback", ZONE, "--dry-run"))[1].endswith("192.0.2.2")
    assert www() == {"192.0.2.3"}
    for last in 2, 1:
        assert eventually(lambda: not shop.status()["caches"][0]["backlog"])
        shop.cache.flushed.clear()
        result = shop.typed("rollback", ZONE)
        assert (result.code, www(), serial(shop.port, ZONE, 5)) == (0, {f"192.0.2.{last}"}, last)
        assert "follows by itself when it is back" in result.out
        assert "127.0.0.1:9" in result.out and "knotc zone-retransfer shop.test" in result.out
        assert eventually(lambda: (name_from_text(f"www.{ZONE}"), 1) in shop.cache.flushed)
    assert shop.typed("rollback", ZONE) == (1, "", "the journal has no earlier version\n")
    assert (shop.typed("retransfer", ZONE).code, shop.typed("status").code) == (1, 1)
    released = shop.typed("release", ZONE)
    assert (released.code, "secondaries that have serial 3, which was rolled back" in released.err) == (0, True)
    assert eventually(lambda: www() == {"192.0.2.3"})
    advised = released.err.splitlines()[0].partition("not mended yet, run: secondaryd ")[2]
    assert advised == "rollback shop.test --to 1"
    assert (shop.typed(*advised.split()).code, www()) == (0, {"192.0.2.1"})


def test_a_rollback_warns_of_what_would_fail_validation_and_cuts_a_long_list_short(shop):
    soon = SIGNATURE.format("AAAA").replace("20800101000000", str(int(time.time()) + 600))
    shop.push([*content(4), record(f"www.{ZONE}", "RRSIG", soon.replace("A 13", "TXT 13"))])
    shop.serving(ZONE, 4)
    shop.push([*content(4, count=60), record(ZONE, "DNSKEY", "257 3 13 AAAA")])
    shop.serving(ZONE, 5)
    for options, listed in (["--dry-run"], 51), ([], 38):
        result = shop.typed("rollback", ZONE, *options)
        assert "signatures of serial 4 expire in " in result.out and "lacks a key-signing key" in result.out
        assert (len(changed(result)), "; and 13 more lines" in result.out) == (listed, not options)
    shop.push(content(6))
    assert shop.typed("release", ZONE) == (0, "shop.test: released; serial 6 is served\n", "")


def test_bad_arguments_get_one_line_and_change_nothing(shop):
    before = shop.typed("history", ZONE).out
    for arguments, words in [
        (("rollback", ZONE, "--to", 9), "no version with serial 9; it has 1, 2"),
        (("rollback", ZONE, "--to", 3), "being served already"),
        (("rollback", ZONE, "--to", -1), "not in the range"),
        (("diff", ZONE, "x"), "not a valid"),
        (("diff", ZONE, 1, 7), "no version with serial 7"),
        (("release", ZONE), "is not held"),
        (("release", ZONE, "--serial", 3), "no version of shop.test. is waiting"),
        (("purge", ZONE), "is being served"),
        (("purge", "other"), "no data is kept"),
        *[((command, "other"), "there is no zone other.") for command in ("history", "diff", "hold", "rollback")],
    ]:
        result = shop.typed(*arguments)
        assert (result.code > 0, result.out, words in result.err, result.err.count("\n")) == (True, "", True, 1)
    assert (shop.typed("history", ZONE).out, shop.status()["zones"][0]["held"]) == (before, None)


def test_a_removed_zone_is_listed_and_can_be_purged(shop):
    config = shop.folder / "config.toml"
    config.write_text(config.read_text().replace(f'"{ZONE}"', '"typo.test."'))
    assert "removed shop.test" in shop.typed("reload").out
    assert shop.logs("zone removed: zone=shop.test.")
    assert "its data (serial 3, 14 records) is kept for 6d 23h more" in shop.typed("status").out
    assert shop.typed("purge", ZONE).out == "shop.test: deleted serial 3, 14 records\n"
    assert shop.status()["removed_zones"] == []
