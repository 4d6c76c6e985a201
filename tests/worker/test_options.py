"""Cookies, rate limiting, NSID, ZONEVERSION, extended errors and PROXYv2, as other programs see them."""

import re
import socket
import subprocess

import dns.flags
import dns.message
import dns.rrset
import dns.tsig
import pytest

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY, serial
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.harness.servers import Bind, Zone

SECRET = "000102030405060708090a0b0c0d0e0f"


def dig(server, *arguments, program="dig"):
    needs(program)
    command = [program, f"@{HOST}", "-p", str(server.port), "+retry=0", "+timeout=20", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def cookie_from(server):
    return re.search(r"COOKIE: ([0-9a-f]{48}) \(good\)", dig(server, "+cookie", "+nobadcookie", f"ns.{ZONE}"))[1]


def test_a_cookie_outlasts_a_change_of_secret(daemon):
    daemon.options = f'cookie_secret = "{SECRET}"'
    cookie = cookie_from(daemon.start().serving())
    daemon.stop()
    daemon.options = f'cookie_secret = "{SECRET[::-1]}"\nspare_cookie_secret = "{SECRET}"'
    assert "status: NOERROR" in dig(daemon.start().serving(), f"+cookie={cookie}", "+nobadcookie", "+header-only")


def test_cookies_are_good_at_either_of_two_servers_that_share_the_secret(daemon, tmp_path, zone_file):
    daemon.options = f'cookie_secret = "{SECRET}"'
    options = f'cookie-algorithm siphash24; cookie-secret "{SECRET}"; require-server-cookie yes;'
    with Bind(tmp_path / "bind", [Zone(ZONE, zone_file)], options=options) as bind:
        ours, theirs = cookie_from(daemon.start().serving()), cookie_from(bind.serving())
        for server, cookie, question in (bind, ours, [ZONE, "SOA"]), (daemon, theirs, ["+header-only"]):
            forged = cookie[:-1] + "01"[cookie[-1] == "0"]
            assert "status: NOERROR" in dig(server, f"+cookie={cookie}", "+nobadcookie", *question)
            assert "status: BADCOOKIE" in dig(server, f"+cookie={forged}", "+nobadcookie", *question)


def test_rate_limiting_drops_some_truncates_some_and_spares_proven_clients(daemon):
    daemon.extra = '[rate_limit]\nresponses_per_second = 1\nslip = 2\nexempt = "127.0.0.9"'
    cookie, question = cookie_from(daemon.start().serving()), [f"www.{ZONE}", "A"]

    for proof in [f"+cookie={cookie}"], ["+nocookie", "+tcp"], ["+nocookie", "-b", "127.0.0.9"]:
        assert dig(daemon, "+ignore", *proof, *question * 6).count("192.0.2.1") == 6
    replies = flood(daemon, dns.message.make_query(*question), 100)
    truncated = sum(bool(reply.flags & dns.flags.TC) and not reply.answer for reply in replies)
    whole = sum(bool(reply.answer) for reply in replies)
    assert 0 < whole < 20
    assert 30 < truncated <= 50
    assert daemon.status()["queries"]["rate_limited"] >= 100 - whole


@pytest.mark.parametrize("kind", ["unknown key", "NOTIFY"])
def test_refusals_that_need_keys_or_access_lists_are_rate_limited_too(daemon, kind):
    daemon.extra = "[rate_limit]\nresponses_per_second = 1\nslip = 2"
    query, last = dns.message.make_query(ZONE, "SOA", id=1), dns.message.make_query(ZONE, "IXFR", id=2)
    # The last request must wait in the same queue as the others. A worker would answer a signed query at once.
    last.authority.append(dns.rrset.from_text(ZONE, 0, "IN", "SOA", ". . 1 0 0 0 0"))
    last.use_tsig(KEY)
    if kind == "NOTIFY":
        query.set_opcode(4)
        daemon.zones.append(Zone("second.test.", primaries=[free_port()]))
        last = dns.message.make_query("second.test.", "SOA", id=2)
        last.set_opcode(4)
    else:
        query.use_tsig(dns.tsig.Key("unknown.", b"secret"))
    daemon.start().serving(ZONE).until(lambda: "info ready" in daemon.log())
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        for wire in [query.to_wire()] * 60 + [last.to_wire()]:
            sock.sendto(wire, daemon.address)
        truncated = []
        while (reply := sock.recv(2000))[1] == 1:
            truncated.append(bool(reply[2] & 2))
    assert reply[3] & 15 == 0, "a request that is accepted is never limited"
    assert 0 < truncated.count(False) < 10
    assert 20 < truncated.count(True) <= 30
    assert daemon.status()["queries"]["rate_limited"] >= 60 - truncated.count(False)


def flood(daemon, query, count):
    """The replies to so many copies. One query of another kind marks their end."""
    last, replies = dns.message.make_query(ZONE, "NS"), []
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        for wire in [query.to_wire()] * count + [last.to_wire()]:
            sock.sendto(wire, daemon.address)
        while not last.is_response(reply := dns.message.from_wire(sock.recv(2000))):
            replies.append(reply)
    return replies


def test_nsid_and_zoneversion_are_given_only_when_asked_for(daemon):
    daemon.options = 'nsid = "ns1"'
    daemon.start().serving()
    assert 'NSID: 6E7331 "ns1"' in dig(daemon, "+nsid", ZONE, "SOA", program="kdig")
    said = dig(daemon, "+ednsopt=19", f"no.{ZONE}")
    assert re.search(r"(OPT=19|ZONEVERSION): 02 00 00 00 00 01|ZONEVERSION.*SOA-SERIAL: 1", said)
    assert not re.search("NSID|OPT=19|ZONEVERSION", dig(daemon, ZONE, "SOA"))


@pytest.mark.parametrize(
    ("question", "wanted"),
    [
        ("other.test. A", ["REFUSED", "EDE: 20 (Not Authoritative)"]),
        ("unloaded.test. A", ["SERVFAIL", "EDE: 14 (Not Ready)"]),
        (f"+opcode=update {ZONE} SOA", ["NOTIMP", "EDE: 21 (Not Supported)"]),
        (f"+opcode=notify {ZONE} SOA", ["REFUSED", "EDE: 18 (Prohibited)"]),
    ],
)
def test_a_refusal_says_why(daemon, question, wanted):
    daemon.zones.append(Zone("unloaded.test.", primaries=[free_port()]))
    output = dig(daemon.start().serving(), *question.split())
    assert all(text in output for text in wanted), output


class Dnsdist(Process):
    """It reaches its one backend from 127.0.0.2, and makes no other contact."""

    programs = ("dnsdist",)

    def __init__(self, folder, backend):
        super().__init__(folder, None)
        self._backend = backend

    def configure(self):
        text = f"""
            setSecurityPollSuffix("")
            setLocal("{HOST}:{self.port}")
            newServer({{address="{HOST}:{self._backend}", source="127.0.0.2", useProxyProtocol=true,
                        checkName="{ZONE}", checkType="SOA", mustResolve=true}})
        """
        return ["dnsdist", "--supervised", "--disable-syslog", "--config", self.write("dnsdist.conf", text)]


def test_behind_dnsdist_rules_apply_to_the_real_client(daemon, tmp_path, zone_file):
    daemon.zones, daemon.options = [], 'proxy_from = "127.0.0.2"'
    daemon.extra = f'[zones."{ZONE}"]\nfile = "{zone_file}"\nallow_transfer = ["127.0.0.5"]'
    with Dnsdist(tmp_path / "dnsdist", daemon.start().serving(ZONE).port) as proxy:
        proxy.until(lambda: serial(proxy.port, ZONE) == 1)
        assert "192.0.2.1" in dig(proxy, "+tcp", f"www.{ZONE}")
        assert "192.0.2.1" in dig(proxy, "-b", "127.0.0.5", ZONE, "AXFR")
        assert "Transfer failed" in dig(proxy, "-b", "127.0.0.6", ZONE, "AXFR")
        assert "REFUSED" in dig(proxy, "-b", "127.0.0.7", "+opcode=notify", ZONE, "SOA")
    assert all(daemon.logs(f"client=127.0.0.{last}") for last in (5, 6, 7))
