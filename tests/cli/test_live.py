"""The commands and the HTTP listener against a real daemon that follows Knot DNS."""

import json
import subprocess
import sys
from contextlib import ExitStack
from urllib.request import urlopen

from tests.harness.client import eventually, serial, to_text
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.harness.servers import SECONDARYD, Knot, Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "live.test."


def test_an_operators_day(cli, tmp_path):
    file, http = write_zone(tmp_path / "zone", apex(ZONE)), f"{HOST}:{free_port()}"
    knot = Knot(tmp_path / "knot", [Zone(ZONE, file)])
    ours = Secondaryd(tmp_path, [Zone(ZONE, primaries=[knot.port], tsig=True)], extra=f'[http]\nlisten = ["{http}"]')
    with knot, ExitStack() as stack:
        knot.serving()
        stack.enter_context(ours).serving()
        assert eventually(lambda: cli("status").code == 0)
        assert "serial 1 is up to date" in cli("refresh", ZONE).out

        write_zone(file, apex(ZONE, 2) + "new TXT hello\n")
        knot.reload()
        knot.serving(wanted=2)
        assert "serial 1 -> 2, IXFR from" in cli("refresh", ZONE).out
        assert "serial 2, AXFR from" in cli("retransfer", ZONE).out
        assert '"hello"' in cli("export", ZONE).out
        assert "serial 2, current" in cli("graph", ZONE, f"http://{http}").out
        with urlopen(f"http://{http}/metrics") as response:
            assert f'transfers_total{{primary="{to_text(knot.address)}"}} 3.0' in response.read().decode()

        knot.stop(kill=True)
        ours.config.write_text(ours.config.read_text() + "\n[broken")
        assert cli("reload").code == 1
        code, _, err = cli("refresh", ZONE)
        assert (code, cli("status").code) == (1, 1)
        assert "retrying: still answering" in err
        assert "connection refused" in err
    assert cli("status").code == 3


class WithoutFile(Process):
    primary = 0

    def configure(self):
        return [*SECONDARYD, "run", "--zone", ZONE, "--primary", to_text(self.primary), "--listen", to_text(self.port)]


def test_one_zone_needs_no_file(cli, tmp_path):
    with Knot(tmp_path / "knot", [Zone(ZONE, write_zone(tmp_path / "zone", apex(ZONE, 5)))]) as knot:
        ours = WithoutFile(tmp_path, None)
        ours.primary = knot.serving().port
        with ours:
            ours.until(lambda: serial(ours.port, ZONE) == 5)
            assert json.loads(cli("status", "--json", "--state-dir", "state").out)["zones"][0]["serial"] == 5


def test_status_loads_no_heavy_library():
    script = "import sys, secondaryd.cli.main, secondaryd.cli.group, secondaryd.cli.status; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"trio", "dns", "cryptography", "lmdb", "ssl"} & set(loaded)
