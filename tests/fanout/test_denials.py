"""Denials in caches that iterate and validate: the narrow flush where it is enough, and proof where it is not."""

import time

import dns.query
import dns.rcode
import dns.update
import pytest

from tests.harness.hierarchy import CHILDREN, Hierarchy, ask_all, parse, zone_head
from tests.harness.ports import HOST

ONE, TWO = "one.example.", "two.example."
ZONES = {
    ONE: zone_head(ONE) + "mail TXT x\nwww TXT x\nzed TXT x\nsub NS a.servers.example.\ntree DNAME two.example.\n",
    TWO: zone_head(TWO) + f"alias CNAME _new.{ONE}\nchild CNAME no.sub.{ONE}\nhost TXT x\n",
}


def answer(cache, name, rtype="TXT"):
    reply = parse(ask_all(cache.address, [(name, rtype)])[name, rtype])
    return (
        dns.rcode.to_text(reply.rcode())
        if reply.rcode()
        else "data"
        if reply.answer[-1:] and reply.answer[-1].rdtype.name == rtype
        else "NODATA"
    )


def edit(hierarchy, owner, rtype, data, ttl=3600):
    update = dns.update.UpdateMessage(ONE)
    update.replace(owner, ttl, rtype, data)
    assert dns.query.tcp(update, HOST, port=hierarchy.primary.port, timeout=20).rcode() == 0
    hierarchy.announce([ONE])


def test_unbound_and_bind_lose_every_false_denial_and_keep_the_rest(tmp_path):
    with Hierarchy(tmp_path, ZONES, "nsec", ["unbound", "bind"]) as hierarchy:
        caches, cut = hierarchy.start().caches.values(), f"sub.{ONE}"
        for name, address in CHILDREN.items():
            hierarchy.knot(
                name, {cut: zone_head(cut, f"{name}.servers.example.") + "no TXT x\n" * (name == "b")}, host=address
            )
        for cache in caches:
            names = f"alias.{TWO}", f"child.{TWO}", f"www.{ONE}", f"host.tree.{ONE}"
            assert [answer(cache, name) for name in names] == ["NXDOMAIN", "NXDOMAIN", "data", "data"]
        edit(hierarchy, "_new", "TXT", "x")  # The apex's NSEC record covered it.
        edit(hierarchy, "sub", "NS", "b.servers.example.")
        edit(hierarchy, "tree", "DNAME", TWO, ttl=300)
        for cache in caches:
            # Any denial brings a zone's SOA record back, and with it whatever still depends on that.
            assert [answer(cache, name, "MX") for name in (f"zed.{ONE}", cut)] == ["NODATA", "NODATA"]
            assert [answer(cache, name) for name in (f"_new.{ONE}", *names[:2], names[3])] == ["data"] * 4
        hierarchy.daemon.stop(kill=True)
        assert [answer(cache, f"www.{ONE}") for cache in caches] == ["data", "data"]


@pytest.mark.parametrize("signing", ["nsec", "nsec3"])
def test_nothing_less_than_the_zone_removes_a_proof_from_recursor_or_knot_resolver(tmp_path, signing):
    with Hierarchy(tmp_path, ZONES, signing, ["pdns-recursor", "knot-resolver"], flushed=False) as hierarchy:
        caches = hierarchy.start().caches
        listed = [word for name in caches for word in ("--cache", name)]
        assert [answer(cache, f"www.{ONE}", "MX") for cache in caches.values()] == ["NODATA"] * 2
        edit(hierarchy, "www", "MX", "1 .")
        for name, expected in (f"www.{ONE}", "NODATA"), (ONE, "data"):
            assert hierarchy.daemon.cli("flush", name, "--subtree", *listed).returncode == 0
            time.sleep(0.1)
            assert [answer(cache, f"www.{ONE}", "MX") for cache in caches.values()] == [expected] * 2
