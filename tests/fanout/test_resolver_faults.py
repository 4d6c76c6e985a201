"""Wrong answers that look stale, but are the resolver's own: Knot DNS serves a zone that never changes.

No flush cures them, since the resolver makes them again from current data. Where a release has mended one, its test
is skipped. Each also shows the setting that avoids it, if there is one.
"""

import signal
import threading

import dns.rcode
import pytest

from tests.harness.hierarchy import Hierarchy, ask_all, parse, zone_head
from tests.harness.resolvers import Dnsmasq, Recursor, Unbound

ONE = "one.example."
RECORDS = """\
dangling CNAME absent
below.dangling A 127.0.2.1
chain.deep CNAME dangling
below.chain.deep A 127.0.2.1
tree DNAME other
www.other A 127.0.2.1
*.first CNAME www.second
*.second CNAME absent
"""
# Enough denials to bring the whole NSEC3 chain, whatever its salt.
DENIED = ["tree", *(f"no{number}" for number in range(200))]


@pytest.fixture(scope="module")
def hierarchy(tmp_path_factory):
    with Hierarchy(tmp_path_factory.mktemp("faults"), {ONE: zone_head(ONE) + RECORDS}, "nsec3", []) as hierarchy:
        yield hierarchy.start_without_secondaryd()


def last_rcode(hierarchy, folder, kind, owners, options=""):
    with hierarchy.resolver(kind, folder, options) as resolver:
        questions = [(f"{owner}.{ONE}", "A") for owner in owners]
        replies = ask_all(resolver.listening().address, questions, window=1)
    return dns.rcode.to_text(parse(replies[questions[-1]]).rcode())


def rcodes_of(address, questions):
    return {dns.rcode.to_text(parse(reply).rcode()) for reply in ask_all(address, questions).values()}


def expect_fault(seen, wrong, right):
    if seen == right:
        pytest.skip("this release has mended it")
    assert seen == wrong


def test_unbound_denies_the_names_below_a_signed_alias_that_dangles(hierarchy, tmp_path):
    owners = ["dangling", "below.dangling"]
    assert last_rcode(hierarchy, tmp_path, Unbound, owners, "  harden-below-nxdomain: no") == "NOERROR"
    expect_fault(last_rcode(hierarchy, tmp_path, Unbound, owners), "NXDOMAIN", "NOERROR")


def test_recursor_denies_the_names_below_a_dname_from_cached_nsec3_records(hierarchy, tmp_path):
    owners = [*DENIED, "www.tree"]
    assert last_rcode(hierarchy, tmp_path, Recursor, owners, "aggressive-nsec-cache-size=0") == "NOERROR"
    expect_fault(last_rcode(hierarchy, tmp_path, Recursor, owners), "NXDOMAIN", "NOERROR")


def test_dnsmasq_drops_the_nxdomain_of_a_dangling_alias_that_is_asked_for_twice_at_once(hierarchy, tmp_path):
    questions = [(f"dangling.{ONE}", rtype) for rtype in ("A", "AAAA", "MX", "TXT", "SRV", "DNAME")]
    with hierarchy.resolver(Unbound, tmp_path / "unbound") as unbound:
        upstream = unbound.listening().address
        assert rcodes_of(upstream, questions) == {"NXDOMAIN"}
        with Dnsmasq(tmp_path / "dnsmasq", "example.", upstream, None, iterate=True) as dnsmasq:
            dnsmasq.listening()
            unbound.process.send_signal(signal.SIGSTOP)  # So that every question is passed on before any reply.
            threading.Timer(0.3, unbound.process.send_signal, [signal.SIGCONT]).start()
            rcodes = rcodes_of(dnsmasq.address, questions)
    expect_fault(rcodes, {"NXDOMAIN", "NOERROR"}, {"NXDOMAIN"})


@pytest.mark.parametrize(("owner", "right"), [("www.first", "NXDOMAIN"), ("below.chain.deep", "NOERROR")])
def test_recursor_fails_at_or_below_a_chain_of_aliases_that_ends_in_a_denial(hierarchy, tmp_path, owner, right):
    assert last_rcode(hierarchy, tmp_path, Unbound, [owner], "  harden-below-nxdomain: no") == right
    expect_fault(last_rcode(hierarchy, tmp_path, Recursor, [owner]), "SERVFAIL", right)
