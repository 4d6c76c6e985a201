"""The resolver and the authoritative server of one daemon."""

import re
import subprocess
import sys
import urllib.request

import dns.flags
import dns.message
import dns.query
import dns.rcode

from tests.harness.client import ask, eventually, serial, values
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, Nsd, Zone
from tests.harness.workloads import apex, write_zone

ZONE, WWW, OLD, NEW = "example.com.", "www.example.com.", "192.0.2.1", "192.0.2.2"
RD = dns.flags.RD


def write(folder, address, number):
    (folder / "zone").write_text(apex(ZONE, number) + f"www A {address}\nother A {OLD}\nout CNAME www.closed.test.\n")


def both(folder, resolver, more=""):
    write(folder, OLD, 1)
    origin, port = free_port(), free_port()
    text = f'[server]\nlisten = "{HOST}:{origin}"\n[zones."{ZONE}"]\nfile = "zone"\n{more}\n'
    text += f'[resolver]\nlisten = "{HOST}:{port}"\n' + resolver.replace("ORIGIN", f"{HOST}:{origin}")
    daemon = Configured(folder, text, port)
    daemon.origin = origin
    return daemon


def upstream_queries(daemon):
    return daemon.status()["resolver"]["counters"]["upstream_queries"]


def test_local_zones_show_each_change_at_once_and_know_the_real_client(tmp_path):
    (tmp_path / "closed").write_text(apex("closed.test.") + f"www A {NEW}\n")
    closed = '[zones."closed.test"]\nfile = "closed"\nallow_query = ["127.0.0.2"]'

    def outcome(name, source):
        reply = dns.query.udp(dns.message.make_query(name, "A"), HOST, 5, daemon.port, source)
        return dns.rcode.to_text(reply.rcode()), len(reply.answer)

    with both(tmp_path, "local_zones = true", closed) as daemon:
        daemon.until(lambda: values(daemon.port, WWW, "A") == {OLD} and outcome("www.closed.test", "127.0.0.2")[1])
        assert outcome("out.example.com", "127.0.0.2") == ("NOERROR", 2)
        assert outcome("out.example.com", HOST) == outcome("www.closed.test", HOST) == ("REFUSED", 0)
        write(tmp_path, NEW, 2)
        assert daemon.cli("reload", ZONE).returncode == 0
        assert values(daemon.port, WWW, "A") == {NEW}
        assert daemon.cli("rollback", ZONE).returncode == 0
        assert values(daemon.port, WWW, "A") == {OLD}
        for setting, wanted in ("false", set()), ("true", {OLD}):
            daemon.text = re.sub("local_zones = .*", f"local_zones = {setting}", daemon.text)
            daemon.configure()
            daemon.cli("reload")
            assert values(daemon.port, WWW, "A") == wanted
        assert upstream_queries(daemon) == 0 and "internal error" not in daemon.log()


def test_a_catalogs_member_is_answered_for_as_long_as_it_is_served(tmp_path):
    def offer(zone, number, records, timers="3600 600 604800 300"):
        return Zone(zone, write_zone(tmp_path / f"{zone}zone", apex(zone, number, timers) + records))

    def publish(zone, number, *details):
        offer(zone, number, *details)
        primary.reload()
        primary.serving(zone, number)
        daemon.cli("refresh", zone)
        daemon.until(lambda: serial(daemon.origin, zone) == number)

    def rcode():
        return dns.rcode.to_text(ask(daemon.port, member, "A", flags=RD, timeout=10).rcode())

    catalog, member, version = "catalog.invalid.", "member.example.com.", 'version TXT "2"\n'
    zones = [offer(catalog, 1, version), offer(member, 1, f"@ A {OLD}\n")]
    with Nsd(tmp_path / "primary", zones) as primary:
        more = f'[zones."{catalog}"]\nprimaries = "{HOST}:{primary.serving().port}"\ncatalog = true'
        with both(tmp_path, "local_zones = true\nserve_stale = 3600", more) as daemon:
            daemon.until(lambda: serial(daemon.origin, catalog) and values(daemon.port, WWW, "A"))
            assert rcode() == "NXDOMAIN"  # From the zone above it
            publish(catalog, 2, f"{version}one.zones PTR {member}\n")
            daemon.until(lambda: serial(daemon.origin, member))
            assert values(daemon.port, member, "A", timeout=10) == {OLD}
            publish(member, 2, f"@ A {NEW}\n")
            assert values(daemon.port, member, "A", timeout=10) == {NEW}

            publish(member, 3, f"@ A {NEW}\n", "1 1 2 300")
            primary.stop(kill=True)
            daemon.until(lambda: ask(daemon.origin, member, "A", timeout=10).rcode() == dns.rcode.SERVFAIL)
            assert rcode() == "SERVFAIL"
            primary.start().serving()
            publish(catalog, 3, version)
            daemon.until(lambda: ask(daemon.origin, member, "A", timeout=10).rcode() == dns.rcode.NXDOMAIN)
            assert rcode() == "NXDOMAIN"
            assert upstream_queries(daemon) == 0 and "internal error" not in daemon.log()


def test_a_stub_that_takes_names_out_of_a_local_zone_is_flushed(tmp_path):
    with both(tmp_path, f'local_zones = true\nstub = {{ "{WWW}" = "ORIGIN" }}') as daemon:
        daemon.until(lambda: values(daemon.origin, WWW, "A"))
        daemon.until(lambda: values(daemon.port, WWW, "A") == {OLD})
        write(tmp_path, NEW, 2)
        assert daemon.cli("reload", ZONE).returncode == 0
        assert eventually(lambda: values(daemon.port, WWW, "A") == {NEW})


def test_a_stub_for_the_daemon_is_flushed_and_its_cache_survives_a_restart(tmp_path):
    with both(tmp_path, f'stub = {{ "{ZONE}" = "ORIGIN" }}') as daemon:
        daemon.until(lambda: values(daemon.origin, WWW, "A"))
        daemon.until(lambda: values(daemon.port, WWW, "A") == {OLD})
        write(tmp_path, NEW, 2)
        assert daemon.cli("reload", ZONE).returncode == 0
        assert eventually(lambda: values(daemon.port, WWW, "A") == {NEW})
        assert values(daemon.port, "other.example.com.", "A") == {OLD}

        assert re.match("own resolver +confirmed", daemon.cli("expire", "other.example.com").stdout)
        assert ask(daemon.port, "other.example.com.", "A", flags=0).rcode() == dns.rcode.REFUSED  # It is not cached.

        assert daemon.cli("restart").returncode == 0
        assert ask(daemon.port, WWW, "A", flags=0).answer and upstream_queries(daemon) == 0
        assert "EXPIRE marker on other.example.com." in daemon.cli("cache", "other.example.com").stdout
        assert "internal error" not in daemon.log()


def test_its_traffic_shows_in_tail_dnstap_and_the_metrics(tmp_path):
    http = free_port()
    more = f'[http]\nlisten = "{HOST}:{http}"\n[dnstap]\nfile = "tap"\nresolver = true'
    with both(tmp_path, "local_zones = true", more) as daemon:
        daemon.until(lambda: values(daemon.port, WWW, "A"))
        command = [sys.executable, "-m", "secondaryd", "tail", "localhost", "-n", "3", "--config", daemon.config]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as tail:
            assert "waiting" in tail.stderr.readline()
            for tcp in False, False, True:  # The second is a ready-made response.
                ask(daemon.port, "localhost.", "A", flags=RD, tcp=tcp)
            lines = [line.split()[1:6] for line in tail.communicate(timeout=10)[0].splitlines()]
        assert lines == [[HOST, f"resolver/{kind}", "localhost", "A", "NOERROR"] for kind in ("udp", "udp", "tcp")]
        ask(daemon.port, "absent.example.com.", "A", flags=RD)
        metrics = urllib.request.urlopen(f"http://{HOST}:{http}/metrics").read().decode()
        found = dict(line.rsplit(" ", 1) for line in metrics.splitlines() if line.startswith("secondaryd_resolver"))
        assert found['secondaryd_resolver_responses_total{rcode="NXDOMAIN"}'] == "1.0"
        assert found["secondaryd_resolver_response_seconds_count"] == found["secondaryd_resolver_queries_total"]
        for kind in 5, 6:  # The message's first field is its type: CLIENT_QUERY or CLIENT_RESPONSE.
            assert eventually(lambda kind=kind: bytes([8, kind, 16, 1, 24, 1]) in (tmp_path / "tap").read_bytes())
