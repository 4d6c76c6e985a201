"""The resolver as the daemon runs it."""

import json
import os
import re
import signal
import socket

import dns.flags
import pytest

from tests.harness.client import ask, eventually, to_text, values
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex

WWW = "www.example.com."


def text(origin, *ports, more=""):
    return f"""[server]
listen = ["{HOST}:{origin}"]
[zones."example.com"]
file = "zone"
[resolver]
listen = {[to_text(port) for port in ports]}
stub = {{ "example.com" = ["{HOST}:{origin}"] }}
{more}"""


@pytest.fixture
def daemon(tmp_path):
    (tmp_path / "zone").write_text(apex("example.com.") + "www A 192.0.2.1\n")
    origin, port = free_port(), free_port()
    with Configured(tmp_path, text(origin, port), port) as daemon:
        daemon.origin = origin
        daemon.until(lambda: values(origin, WWW, "A"))
        daemon.until(lambda: values(port, WWW, "A"))
        yield daemon
        assert "internal error" not in daemon.log()


def resolver_pid(daemon):
    assert daemon.logs("resolver started")
    return int(re.findall(r"resolver started: pid=(\d+)", daemon.log())[-1])


def reload(daemon, new_text):
    daemon.text = new_text
    daemon.configure()
    return daemon.cli("reload")


def test_a_reload_moves_listeners_and_keeps_the_cache_and_a_bad_one_changes_nothing(daemon):
    moved, origin = free_port(), daemon.origin
    assert reload(daemon, text(origin, moved)).returncode == 0
    assert ask(moved, WWW, "A", timeout=10).answer  # Without RD, so from the cache.
    assert ask(moved, WWW, "A", timeout=10, tcp=True).answer
    assert ask(daemon.port, WWW, "A", tcp=True) is None
    with socket.create_server((HOST, free_port())) as taken:
        failed = reload(daemon, text(origin, daemon.port, taken.getsockname()[1], more="allow = []"))
    assert failed.returncode == 1 and "address already in use" in failed.stderr
    assert "zone" in reload(daemon, text(origin, daemon.port, more='trust_anchors = ["zone"]')).stderr
    status = daemon.status()["resolver"]
    assert (status["listen"], status["counters"]["upstream_queries"]) == ([to_text(moved)], 1)
    assert values(moved, WWW, "A") == {"192.0.2.1"}


def test_a_killed_resolver_is_replaced_and_the_waiting_query_answered(daemon):
    first = resolver_pid(daemon)
    os.kill(first, signal.SIGKILL)
    assert ask(daemon.port, WWW, "A", flags=dns.flags.RD, timeout=30).answer
    assert eventually(lambda: resolver_pid(daemon) != first)
    assert daemon.logs("resolver stopped")


def test_a_hung_resolver_shows_in_status_and_ends_when_main_is_killed(daemon):
    assert resolver_pid(daemon) in daemon.pids()
    os.kill(resolver_pid(daemon), signal.SIGSTOP)
    assert daemon.status()["resolver"]["responding"] is False
    os.kill(resolver_pid(daemon), signal.SIGCONT)
    assert daemon.status()["resolver"]["responding"] is True
    daemon.process.kill()
    assert eventually(lambda: not daemon.pids())


def test_the_resolver_can_be_switched_off_and_on(daemon):
    whole, first = daemon.text, resolver_pid(daemon)
    assert reload(daemon, whole.partition("[resolver]")[0]).returncode == 0
    assert eventually(lambda: first not in daemon.pids())
    assert daemon.status()["resolver"] is None
    assert reload(daemon, whole).returncode == 0
    assert eventually(lambda: values(daemon.port, WWW, "A"))


def test_the_cache_command_shows_what_the_resolver_holds(daemon):
    values(daemon.port, "absent.example.com.", "A")
    lines = daemon.cli("cache", "WWW.example.com").stdout.splitlines()
    assert lines[0].split() == ["NAME", "TYPE", "LEFT", "DNSSEC", "FROM", "DATA"]
    assert re.fullmatch(rf"www.example.com. +A +[\dhms ]+ insecure +{HOST}:{daemon.origin} +192.0.2.1", lines[1])
    entries = json.loads(daemon.cli("cache", "example.com", "--subtree", "--json").stdout)["entries"]
    assert [(one["name"], one["kind"], one["records"]) for one in entries] == [
        ("absent.example.com.", "nxdomain", []),
        (WWW, "answer", ["192.0.2.1"]),
    ]
    assert daemon.cli("cache", "example.com").stdout == "nothing is cached for example.com.\n"
