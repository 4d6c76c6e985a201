"""Programs as caches. Those here are scripts of the test's own, and dnsmasq behind one."""

import json
import sys

import pytest
import trio

from secondaryd.fanout.drivers.base import FlushBatch, KnownZones
from secondaryd.fanout.plan.flush import FlushCause, whole_zone
from tests.fanout.servers import driver_from, gist
from tests.fanout.test_fan_out import becomes, caches_of, secondary
from tests.fanout.zones import ORIGIN, ZONE, flush, text_of
from tests.harness.client import eventually
from tests.harness.ports import free_port
from tests.harness.resolvers import Dnsmasq, Unbound
from tests.harness.workloads import write_zone


def run(folder, command, *flushes, timeout=20):
    driver = driver_from(folder, f'protocol = "command"\ncommand = {json.dumps(command)}\ntimeout = {timeout}')
    return trio.run(driver.send, FlushBatch(ORIGIN, list(flushes or [flush("www A")])))


def test_the_flushes_come_as_lines_and_the_arguments_as_they_are(tmp_path):
    script = "import sys; open(sys.argv[1], 'w').write(repr(sys.argv[2:]) + '\\n' + sys.stdin.read())"
    flushes = flush("www A"), flush(r"a\032\010\$b TXT name"), flush("sub NS subtree")
    receipt = run(tmp_path, [sys.executable, "-c", script, f"{tmp_path}/out", "$HOME; *", "$HOME; *"], *flushes)
    assert (receipt.done, receipt.failure) == (list(flushes), None)
    assert (tmp_path / "out").read_text().splitlines() == [
        "['$HOME; *', '$HOME; *']",
        f"www.{ZONE} A rrset",
        rf"a\032\010\036b.{ZONE} ANY name",
        f"sub.{ZONE} ANY subtree",
    ]


def test_a_failure_gives_the_exit_code_and_the_last_line_of_the_complaint(tmp_path):
    receipt = run(tmp_path, ["sh", "-c", "seq 100000 >&2; printf 'bad \\033token\\n' >&2; exit 3"])
    assert (receipt.done, str(receipt.failure)) == ((), "the command exited with 3: bad token")
    assert str(run(tmp_path, ["./absent"]).failure).startswith(f"cannot run {tmp_path}/absent: no such file")


def test_a_program_need_not_read_its_input(tmp_path):
    assert run(tmp_path, ["true"], *(flush(f"h{n} A") for n in range(5000))).failure is None


def test_a_program_that_overruns_is_killed_with_its_children(tmp_path):
    receipt = run(tmp_path, ["sh", "-c", f"sleep 20 & echo $! > {tmp_path}/pid; wait"], timeout=0.5)
    assert "did not end in 0.5s" in str(receipt.failure)

    def has_ended():
        try:
            with open(f"/proc/{(tmp_path / 'pid').read_text().strip()}/stat") as stat:
                return stat.read().split()[2] == "Z"
        except OSError:
            return True

    assert eventually(has_ended, 10)


async def test_runs_do_not_overlap_across_a_reload(tmp_path):
    command = ["sh", "-c", f"echo in >> {tmp_path}/log; sleep 0.2; echo out >> {tmp_path}/log"]
    settings = f'protocol = "command"\ncommand = {json.dumps(command)}\ntimeout = 20'
    async with trio.open_nursery() as nursery:
        for _ in "before", "after":
            nursery.start_soon(driver_from(tmp_path, settings).send, FlushBatch(ORIGIN, [flush("www A")]))
    assert (tmp_path / "log").read_text().split() == ["in", "out"] * 2


@pytest.mark.parametrize("origin", [ORIGIN, None], ids=["alone", "merged"])
@pytest.mark.parametrize("cause", FlushCause)
async def test_a_flush_is_partial_if_aliases_in_another_zone_may_be_missed(tmp_path, cause, origin):
    class Unread(KnownZones):
        async def unindexed(self, origin):
            return b"\5other\0"

    driver = driver_from(tmp_path, 'protocol = "command"\ncommand = ["true"]\ntimeout = 20', zones=Unread())
    receipt = await driver.send(FlushBatch(origin, [whole_zone(ORIGIN, 60)._replace(cause=cause)]))
    assert receipt.reason == ("" if cause == FlushCause.FIRST_VERSION else "the aliases in other. are not indexed")


def test_dnsmasq_is_flushed_after_the_resolver_that_it_forwards_to(tmp_path):
    def write(version):
        return write_zone(tmp_path / "zone", f"$TTL 3600\n{text_of(f'www A 192.0.2.{version}', version)}")

    unbound = Unbound(tmp_path / "unbound", ZONE, port := free_port())
    dnsmasq = Dnsmasq(tmp_path / "dnsmasq", ZONE, unbound.port)
    caches = {"dnsmasq": dnsmasq.as_cache() + 'after = ["unbound"]', "unbound": unbound.as_cache()}
    with secondary(tmp_path / "ours", port, caches, file=write(1)) as daemon, daemon.serving() and unbound, dnsmasq:
        becomes(dnsmasq, "www A", (0, {"192.0.2.1"}))
        (unbound.sockets / "control").rename(unbound.sockets / "away")
        write(2)
        daemon.reload()
        daemon.until(lambda: caches_of(daemon)["unbound"]["error"])
        assert (caches_of(daemon)["dnsmasq"]["backlog"] > 0, gist(dnsmasq, "www A")) == (True, (0, {"192.0.2.1"}))
        (unbound.sockets / "away").rename(unbound.sockets / "control")
        becomes(dnsmasq, "www A", (0, {"192.0.2.2"}))
