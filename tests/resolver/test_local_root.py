"""A daemon that follows the real root zone, set up as the manual says. No question leads below the root."""

import calendar
import lzma
import os
import re
from pathlib import Path

import dns.flags
import dns.message
import dns.query
import dns.rcode

from tests.harness.client import serial
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, Nsd, Zone
from tests.harness.workloads import write_zone

FIRST, SECOND = 2025103001, 2025103100
WHEN_VALID = calendar.timegm((2025, 11, 1, 0, 0, 0))
HINTED, CLIENT = "127.0.0.11", "127.0.0.2"
# Under libfaketime with a past date, waits for a lock end at once, and the daemon's threads starve.
CLOCK = "import os, time\ntime.time = lambda: os.stat(__file__).st_mtime\n"
PRIVATE = "1.0.0.10.in-addr.arpa.", "printer.home.arpa.", "hidden.onion.", "_dns.resolver.arpa."


class Follower(Configured):
    def __init__(self, folder, primary, hinted, anchors):
        page = (Path(__file__).parents[2] / "docs/resolver.md").read_text()
        text = re.search(r"### A local root.*?```toml\n(.*?)```", page, re.DOTALL)[1]
        text = text.replace("192.0.2.1", f"{HOST}:{primary.port}").replace("/usr/share/dns/root.ds", str(anchors))
        text = text.replace("/usr/share/dns/", "")
        super().__init__(folder, "")
        self.origin = free_port()
        self.text = f'[server]\nlisten = "{HOST}:{self.origin}"\n{text}listen = "{HOST}:{self.port}"\n'
        self.text += f"referral_port = {hinted.port}\nroot_priming = false\naggressive_nsec = false\n"
        self.write("root.hints", f". 3600 NS hinted.\nhinted. 3600 A {HINTED}\n")

    def configure(self):
        self.write("sitecustomize.py", CLOCK)
        self.set_clock(WHEN_VALID)
        return ["env", f"PYTHONPATH={self.folder}", *super().configure()]

    def set_clock(self, seconds):
        os.utime(self.folder / "sitecustomize.py", (seconds, seconds))

    def ask(self, name, rtype="A"):
        query = dns.message.make_query(name, rtype, want_dnssec=True)
        return dns.query.tcp(query, HOST, 15, self.port, CLIENT)

    def says(self, name, rtype="A"):
        """The response code, whether it validated, and whether another server was asked."""
        before = self.upstream_queries()
        reply = self.ask(name, rtype)
        return dns.rcode.to_text(reply.rcode()), bool(reply.flags & dns.flags.AD), self.upstream_queries() > before

    def upstream_queries(self):
        return self.status()["resolver"]["counters"]["upstream_queries"]

    def keeps_private_names(self):
        before = self.upstream_queries()
        replies = [self.ask(name) for name in PRIVATE]
        is_local = all(reply.rcode() == dns.rcode.NXDOMAIN and reply.flags & dns.flags.AA for reply in replies)
        return is_local and self.upstream_queries() == before


def test_the_real_root_zone_is_verified_and_used_with_the_hints_as_the_fallback(tmp_path, test_data):
    texts = {one: lzma.decompress((test_data / f"root-{one}.zone.xz").read_bytes()).decode() for one in (FIRST, SECOND)}
    forged = texts[FIRST].replace("198.41.0.4\n", "192.0.2.66\n")  # Glue is not signed, so only ZONEMD can tell.
    file = write_zone(tmp_path / "offered", forged)
    with (
        Nsd(tmp_path / "primary", [Zone(".", file)]) as primary,
        Nsd(tmp_path / "hinted", [Zone(".", write_zone(tmp_path / "real", texts[FIRST]))], host=HINTED) as hinted,
    ):
        primary.serving()
        hinted.serving()
        with Follower(tmp_path / "daemon", primary, hinted, test_data / "root-anchors.ds") as daemon:
            assert daemon.logs("ZONEMD") and daemon.logs("resolver started")
            assert serial(daemon.origin, ".") is None
            assert daemon.says("printer.lan.") == ("NXDOMAIN", True, True)
            assert daemon.keeps_private_names()

            write_zone(file, texts[SECOND])
            primary.reload()
            primary.serving(wanted=SECOND)
            daemon.cli("refresh", ".")
            daemon.until(lambda: serial(daemon.origin, ".") == SECOND)
            assert daemon.ask(".", "SOA").answer[0][0].serial == SECOND
            assert daemon.says("printer.corp.") == ("NXDOMAIN", True, False)
            assert daemon.says("org.", "DS") == ("NOERROR", True, False)
            assert daemon.keeps_private_names()

            daemon.set_clock(WHEN_VALID + 60 * 86400)  # The signatures of both copies have run out.
            assert daemon.says("printer.office.example.") == ("SERVFAIL", False, True)
            assert "internal error" not in daemon.log()
