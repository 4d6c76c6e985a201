"""No counter falls, whatever comes and goes."""

import os
import re
import signal
from urllib.request import urlopen

from tests.harness.client import eventually, serial, values
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONES = "one.test.", "two.test."


def test_zones_primaries_caches_workers_and_the_resolver_come_and_go(tmp_path):
    port, http, resolver, dead = (free_port() for _ in range(4))
    primary = Secondaryd(tmp_path / "primary", [Zone(name, write_zone(tmp_path / name, apex(name))) for name in ZONES])
    server = f'[http]\nlisten = ["{HOST}:{http}"]\n[server]\nlisten = ["{HOST}:{port}"]\n'
    caches = f'[caches.it]\naddress = "{HOST}:{resolver}"\n[caches.dead]\naddress = "{HOST}:{dead}"\n'
    resolving = f'[resolver]\nlisten = ["{HOST}:{resolver}"]\nstub = {{ "test" = ["{HOST}:{port}"] }}\n'
    resolving += f'[[resolver.expire_senders]]\nzones = ["test"]\naddresses = ["{HOST}"]\n'
    zones = [
        f'[zones."{name}"]\nprimaries = ["{HOST}:{primary.port}", "{HOST}:{dead}"]\ncaches = ["it", "dead"]\n'
        for name in ZONES
    ]
    whole, highest = server + caches + resolving + "".join(zones), {}

    def read():
        with urlopen(f"http://{HOST}:{http}/metrics") as page:
            now = {name: float(value) for name, value in re.findall(r"(?m)^(\w+_total\S*) (\S+)", page.read().decode())}
        assert {name: value for name, value in now.items() if value < highest.get(name, 0)} == {}
        highest.update(now)
        return now

    with primary, primary.serving() and Configured(tmp_path / "ours", whole, port) as ours:
        ours.until(lambda: all(serial(port, name) for name in ZONES) and values(resolver, ZONES[0], "NS"))
        for name in ZONES:
            write_zone(tmp_path / name, apex(name, 2) + "new A 192.0.2.1\n")
        primary.cli("reload")
        ours.cli("refresh", "--all")
        confirmed, failed = 'fanout_confirmed_total{cache="it"}', 'fanout_failures_total{cache="dead"}'
        assert eventually(lambda: min(read()[f"secondaryd_{name}"] for name in (confirmed, failed)) >= 2)
        assert read()[f'secondaryd_primary_transfers_total{{primary="{HOST}:{primary.port}"}}'] == 4
        assert read()["secondaryd_resolver_queries_total"] > 0
        assert ours.logs("resolver started")
        os.kill(int(re.search(r"resolver started: pid=(\d+)", ours.log())[1]), signal.SIGKILL)
        assert eventually(lambda: ours.log().count("resolver started") == 2 and read())
        for text in whole.removesuffix(zones[1]), server + "workers = 2\n", whole:
            ours.config.write_text(text)
            assert ours.cli("reload").returncode == 0
            read()
        assert eventually(lambda: read().keys() == highest.keys())
