"""Skip a test whose programs are not installed, and say what to install."""

from __future__ import annotations

import importlib.util
import os
import shutil
import socket

import pytest

PACKAGES = {
    "named": "bind9",
    "rndc": "bind9-utils",
    "named-checkconf": "bind9-utils",
    "named-checkzone": "bind9-utils",
    "named-compilezone": "bind9-utils",
    "named-rrchecker": "bind9",
    "dnssec-keygen": "bind9-utils",
    "dnssec-signzone": "bind9-utils",
    "tsig-keygen": "bind9",
    "dig": "bind9-dnsutils",
    "delv": "bind9-dnsutils",
    "nsupdate": "bind9-dnsutils",
    "dnstap-read": "bind9-dnsutils",
    "knsupdate": "knot-dnsutils",
    "fstrm_capture": "fstrm-bin",
    "nsd": "nsd",
    "nsd-checkconf": "nsd",
    "knotd": "knot",
    "knotc": "knot",
    "kdig": "knot-dnsutils",
    "unbound": "unbound",
    "unbound-control": "unbound",
    "pdns_recursor": "pdns-recursor",
    "kresd": "knot-resolver",
    "dnsmasq": "dnsmasq-base",
    "ldns-keygen": "ldnsutils",
    "ldns-signzone": "ldnsutils",
    "promtool": "prometheus",
    "systemctl": "systemd",
    "systemd-analyze": "systemd",
    "systemd-sysusers": "systemd",
    "dot": "graphviz",
    "cc": "gcc",
    "ip": "iproute2",
    "bird": "bird2",
    "birdc": "bird2",
}


def find(program: str) -> str | None:
    """Like `which`, but also looks where daemons live, which is off an ordinary user's PATH."""
    return shutil.which(program) or shutil.which(program, path="/usr/local/sbin:/usr/sbin:/sbin")


def needs(*programs: str) -> None:
    """Call in a test or fixture. Fails instead of skipping under $SECONDARYD_REQUIRE_SERVERS."""
    missing = [program for program in programs if find(program) is None]
    if not missing:
        return
    packages = " ".join(sorted({PACKAGES.get(program, program) for program in missing}))
    _lacking(f"needs {', '.join(missing)}: apt-get install {packages}")


def needs_quic() -> None:
    """It can be called at the top of a module too."""
    if importlib.util.find_spec("qh3") is None:
        _lacking("needs qh3: pip install '.[quic]'")


def _lacking(reason: str) -> None:
    if os.environ.get("SECONDARYD_REQUIRE_SERVERS"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def needs_ipv6() -> None:
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        pytest.skip("needs the IPv6 loopback address")
