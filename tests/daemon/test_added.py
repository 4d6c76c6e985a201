"""`add` and `remove` against a real primary."""

import subprocess
import sys

import pytest

from secondaryd.control.client import ControlClient, Refused
from secondaryd.control.commands import Reload, Restart
from tests.daemon.conftest import ZONE
from tests.harness.client import ask, serial, to_text
from tests.harness.ports import free_port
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
        assert f"did you mean {ZONE}?" in ours.cli("status", f"www.{ZONE}").stderr
        assert ours.cli("remove", ZONE).stdout == "example.test: removed\n"
        assert ask(ours.port, ZONE, "SOA", timeout=10).rcode() == 5
        again = ours.cli("remove", ZONE)
        assert again.returncode == 1 and "there is no zone" in again.stderr


def test_check_and_reload_try_the_files_of_a_template_once_an_added_zone_uses_it(tmp_path):
    (tmp_path / "broken").write_text("no key")
    template = f'[templates.t]\nprimaries = ["{to_text(free_port())}"]\nexpire_signing_key = "{tmp_path}/broken"'
    with Secondaryd(tmp_path / "ours", [], extra=template) as ours:
        ours.until(lambda: "info ready" in ours.log())
        assert ours.cli("check").returncode == ours.cli("reload").returncode == 0
        assert ours.cli("add", ZONE, "--template", "t").returncode == 0
        for result in ours.cli("check"), ours.cli("reload"):
            assert (result.returncode, "cannot use the signing key" in result.stderr) == (1, True)


def test_a_missing_template_fails_a_restart_and_shows_in_the_status_after_a_start(tmp_path, zone_file):
    with Knot(tmp_path / "knot", [Zone(ZONE, zone_file)]) as knot:
        template = f'[templates.t]\nprimaries = ["{to_text(knot.serving().port)}"]'
        with Secondaryd(tmp_path / "ours", [], extra=template) as ours:
            ours.until(lambda: "info ready" in ours.log())
            client = ControlClient(ours.folder / "state")
            assert ours.cli("add", ZONE, "--template", "t").returncode == 0
            ours.serving(ZONE)
            knot.stop(kill=True)
            assert "added zone" not in ours.cli("check").stderr
            ours.extra = ""
            ours.configure()
            checked = ours.cli("check")
            assert checked.returncode == 0
            assert f'warning: the added zone {ZONE} cannot be served: unknown template "t"' in checked.stderr
            with pytest.raises(Refused, match=f'the added zone {ZONE} would lose its settings: unknown template "t"'):
                client.call(Restart())
            assert serial(ours.port, ZONE, timeout=10) == 1

            ours.stop()
            ours.start().until(lambda: ours.log().count("info ready") == 2)
            client.call(Restart())  # The zone is not being served, so this one loses nothing.
            status = ours.cli("status")
            assert status.returncode == 2
            assert 'example.test was added, but has lost its settings: unknown template "t"' in status.stdout
            ours.extra = template
            ours.configure()
            client.call(Reload())
            assert serial(ours.port, ZONE, timeout=10) == 1 and not client.status().unusable_added_zones


def test_the_workers_start_before_trio_is_loaded():
    script = "import sys, secondaryd.daemon.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "secondaryd.daemon.startup" in loaded and "trio" not in loaded
