"""`add` and `remove` against a real primary."""

import subprocess
import sys

from tests.daemon.conftest import ZONE
from tests.harness.client import ask, serial, to_text
from tests.harness.servers import Knot, Secondaryd, Zone


def test_a_script_adds_and_removes_a_zone(tmp_path, zone_file):
    with Knot(tmp_path / "knot", [Zone(ZONE, zone_file)]) as knot, Secondaryd(tmp_path / "ours", []) as ours:
        ours.until(lambda: "ready" in ours.log())
        before = ours.config.read_text()
        added = ours.cli("add", ZONE, "--primary", to_text(knot.serving().port))
        assert (added.returncode, added.stdout) == (0, "example.test: added\n")
        ours.serving(ZONE)
        knot.stop(kill=True)
        assert ours.cli("reload").returncode == 0
        assert ours.config.read_text() == before
        ours.stop(kill=True)
        ours.start().listening()
        assert serial(ours.port, ZONE, timeout=10) == 1
        ours.until(lambda: ours.log().count("ready") == 2)
        assert ours.status(ZONE)["zones"][0]["added"]
        assert ours.cli("remove", ZONE).stdout == "example.test: removed\n"
        assert ask(ours.port, ZONE, "SOA", timeout=10).rcode() == 5
        again = ours.cli("remove", ZONE)
        assert again.returncode == 1 and "there is no zone" in again.stderr


def test_the_workers_start_before_trio_is_loaded():
    script = "import sys, secondaryd.daemon.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "secondaryd.daemon.startup" in loaded and "trio" not in loaded
