"""Makes the manual's pictures of the status page, from a few minutes of real servers with example zones.

They are a primary, a second one that is frozen part of the way through, the pictured server, an edge behind it, and a
resolver that it flushes. With `--all`, the pictures are of whole pages, and there are more of them.
"""

import argparse
import os
import random
import signal
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.harness.browser import Browser
from tests.harness.client import KEY_NAME, ask, serial
from tests.harness.resolvers import SecondarydCache
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

DOCS = Path(__file__).parents[1] / "docs"
PICTURED = "example.com."
SHOPS = [f"shop{number}.example." for number in range(200)]
BRANCHES = [f"branch{number}.example." for number in range(40)]
HOSTS = {"hidden": "127.0.2.1", "branches": "127.0.2.2", "ns1": "127.0.2.10", "edge": "127.0.2.11"}
FIRST_SERIAL = 2041
HTTP = "127.0.0.1:8053"


class Fleet:
    def __init__(self, folder, stack):
        self._folder = folder
        self._serials = {}
        self.hidden = stack.enter_context(self._primary("hidden", [PICTURED, *SHOPS]))
        self.branches = stack.enter_context(self._primary("branches", BRANCHES))
        cache = SecondarydCache(folder / "cache", PICTURED, (HOSTS["ns1"], 5300), port=5353, host="127.0.2.53")
        stack.enter_context(cache).listening()
        self.hidden.serving(SHOPS[-1])
        self.branches.serving(BRANCHES[-1])
        zones = [Zone(PICTURED, extra='primaries = ["hidden"]\nnotify = ["edge"]\ncaches = ["office"]')]
        zones += [Zone(name, extra='primaries = ["hidden"]') for name in SHOPS]
        zones += [Zone(name, extra='primaries = ["branches"]') for name in BRANCHES]
        extra = "".join(_remote(name) for name in ("hidden", "branches", "edge"))
        extra += f'[caches.office]\n{cache.as_cache()}[http]\nlisten = "{HTTP}"\nshow_private_records = true\n'
        self.ns1 = stack.enter_context(self._server("ns1", zones, extra)).serving(BRANCHES[-1])
        following = _remote("ns1") + "follow_rollback = true\n"
        stack.enter_context(self._server("edge", [Zone(PICTURED, extra='primaries = ["ns1"]')], following))

    def _server(self, name, zones, extra=""):
        options = f'identity = "{name}"\nsource = ["{HOSTS[name]}"]'
        return Secondaryd(self._folder / name, zones, 5300, host=HOSTS[name], options=options, extra=extra)

    def _primary(self, name, zones):
        return self._server(name, [Zone(zone, self._write(zone, "198.51.100.80")) for zone in zones])

    def _write(self, zone, www):
        self._serials[zone] = self._serials.get(zone, FIRST_SERIAL - 1) + 1
        return write_zone(self._folder / zone, apex(zone, self._serials[zone]) + f"www A {www}\n")

    def push(self, zone, www):
        self._write(zone, www)
        assert self.hidden.cli("reload", zone).returncode == 0
        assert self.ns1.cli("refresh", zone).returncode == 0
        assert serial(self.ns1.address, zone) == self._serials[zone]

    def take_queries(self, seconds, rng):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            host = rng.choices(["www", "absent"], [9, 1])[0]
            ask(self.ns1.address, f"{host}.{rng.choice([PICTURED, rng.choice(SHOPS)])}", "A")
            time.sleep(rng.expovariate(20))

    def freeze_branches(self):
        for pid in self.branches.pids():
            os.kill(pid, signal.SIGSTOP)
        self.ns1.cli("refresh", BRANCHES[0])


def _remote(name):
    return f'[remotes.{name}]\naddress = "{HOSTS[name]}:5300"\nkey = "{KEY_NAME}"\n'


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5, help="how long the servers run")
    parser.add_argument("--output", type=Path, default=DOCS)
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        fleet = Fleet(Path(folder), stack)
        third = options.minutes * 20
        fleet.take_queries(third, rng)
        fleet.push(PICTURED, "198.51.100.81")
        fleet.take_queries(third, rng)
        fleet.freeze_branches()
        fleet.push(PICTURED, "203.0.113.66")
        assert fleet.ns1.cli("rollback", PICTURED).returncode == 0
        fleet.take_queries(third, rng)
        browser = stack.enter_context(Browser(Path(folder, "profile")))
        pages = {"status-page": "", "status-page-zone": f"zone?name={PICTURED}"}
        for name, path in pages.items():
            browser.open(f"http://{HTTP}/{path}")
            (options.output / f"{name}.png").write_bytes(browser.picture(None if options.all else 1000))
            if options.all:
                browser.open(f"http://{HTTP}/{path}", width=375)
                (options.output / f"{name}-phone.png").write_bytes(browser.picture(2000))


if __name__ == "__main__":
    main()
