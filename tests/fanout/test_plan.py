import itertools
import random
import time

import dns.rcode
import dns.rdatatype
import pytest

from secondaryd.content.change import Change
from secondaryd.fanout.plan.denials import itemized
from secondaryd.fanout.plan.flush import least, whole_zone
from secondaryd.fanout.plan.needs import FOREIGN_TTL, needs
from secondaryd.store.data.diff import change_between
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import is_wildcard, is_within
from secondaryd.wire.text import name_to_text, type_from_text
from tests.fanout.zones import ORIGIN, flush, name, needs_between, targets, version
from tests.store.stores import ask, load, open_store

ONE, TWO = "A 192.0.2.1", "A 192.0.2.2"
KEY = "@ DNSKEY 256 3 15 {}" + "A" * 42 + "="
SIGNATURE = "www RRSIG A 15 3 3600 {} 1 1 fan.test. AAAA"
HASH = "0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"
CASES = {
    "nothing but the serial": (f"www {ONE}", f"www {ONE}", ""),
    "data altered": (f"www {ONE}; www TXT x", f"www {TWO}; www TXT x", "www A"),
    "record added to an RRset": (f"www {ONE}", f"www {ONE}; www {TWO}", "www A"),
    "type added": ("www TXT x", f"www TXT x; www {ONE}", "www A"),
    "type removed": (f"www TXT x; www {ONE}", "www TXT x", "www A"),
    "TTL lowered": (f"www {ONE}", f"www 60 {ONE}", "www A"),
    "TTL raised": (f"www 60 {ONE}", f"www {ONE}", ""),
    "letter case": ("www MX 1 mail", "WWW MX 1 MAIL", ""),
    "name added": ("", f"new {ONE}", "new A"),
    "name added below new empty names": ("", f"a.b.c {ONE}", "a.b.c A"),
    "name removed": ("old TXT x; old MX 1 ns", "", "old MX name"),
    "name removed with the empty one above": ("a.b TXT x", "", "a.b TXT name, b A name"),
    "name emptied but for a descendant": ("b TXT x; a.b TXT x", "a.b TXT x", "b TXT"),
    "alias moved": ("www CNAME a", "www CNAME b", "www CNAME"),
    "alias's target changed": (f"www CNAME a; a {ONE}", f"www CNAME a; a {TWO}", "a A"),
    "host becomes alias": (f"www {ONE}", "www CNAME a", "www CNAME name"),
    "alias becomes host": ("www CNAME a", f"www {ONE}", "www CNAME name"),
    "wildcard changed": (f"*.w {ONE}", f"*.w {TWO}", "w A subtree"),
    "wildcard added": ("w TXT x", f"w TXT x; *.w {ONE}", "w A subtree"),
    "wildcard removed": (f"w TXT x; *.w {ONE}", "w TXT x", "w A subtree"),
    "empty wildcard appears": ("w TXT x", f"w TXT x; a.*.w {ONE}", "w A subtree"),
    "wildcard below a wildcard": (f"*.*.w {ONE}", f"*.*.w {TWO}", "w A subtree"),
    "name hides a wildcard": ("*.w TXT x", f"*.w TXT x; a.w {ONE}", "a.w A subtree"),
    "empty name hides a wildcard": ("*.w TXT x", f"*.w TXT x; a.b.w {ONE}", "b.w A subtree"),
    "wildcard shows again": (f"*.w TXT x; a.b.w {ONE}", "*.w TXT x", "b.w A subtree"),
    "wildcard was hidden already": ("*.w TXT x; b.w TXT x", f"*.w TXT x; b.w TXT x; a.b.w {ONE}", "a.b.w A"),
    "cut added": (f"a.sub {ONE}", f"a.sub {ONE}; sub NS ns", "sub NS subtree"),
    "cut moved": (f"sub NS a.sub; a.sub {ONE}", f"sub NS b.sub; b.sub {ONE}", "sub NS subtree"),
    "cut's TTL lowered": ("sub NS ns", "sub 60 NS ns", "sub NS"),
    "glue changed": (f"sub NS a.sub; a.sub {ONE}", f"sub NS a.sub; a.sub {TWO}", "a.sub A"),
    "DS added": ("sub NS ns", f"sub NS ns; sub DS 1 15 2 {'ab' * 32}", "sub DS"),
    "apex NS changed": ("", "@ NS other", "@ NS"),
    "DNAME changed": ("tree DNAME a", "tree DNAME b", "tree DNAME subtree"),
    "signed again": (f"www {ONE}; {SIGNATURE.format(5)}", f"www {ONE}; {SIGNATURE.format(6)}", ""),
    "key added": (KEY.format("A"), f"{KEY.format('A')}; {KEY.format('B')}", "@ DNSKEY"),
    "NSEC altered": (f"a {ONE}; a NSEC c A", f"a {ONE}; a NSEC b A", "a NSEC"),
    "wildcard's NSEC altered": (f"*.w {ONE}; *.w NSEC c A", f"*.w {ONE}; *.w NSEC b A", ""),
    "NSEC3 chain replaced": (f"{HASH} NSEC3 1 0 0 - {HASH} A", f"1{HASH[1:]} NSEC3 1 0 0 ab {HASH} A", ""),
}


def plan(change, exists):
    return least(needs(change, exists))


def planned(before, after, **soa):
    return needs_between(version(before), version(after, 2, **soa), plan)


@pytest.mark.parametrize(("before", "after", "expected"), CASES.values(), ids=CASES)
def test_the_plan_is_the_least_set_and_the_soa(before, after, expected):
    wanted = [flush(text) for text in expected.split(", ") if text]
    assert sorted(each[:3] for each in planned(before, after)) == sorted(targets([*wanted, flush("@ SOA")]))


@pytest.mark.parametrize(
    ("covered", "wall", "expected"),
    [("A", 50, "@ SOA"), ("A", 150, "@ SOA, www A"), ("A", 250, "@ SOA"), ("NSEC", 150, "@ SOA subtree")],
)
def test_new_signatures_matter_only_if_they_replace_expired_ones(covered, wall, expected):
    old, new = (
        version(
            f"www {ONE}; www NSEC a A; www RRSIG {covered} 15 3 3600 {ends} 1 1 fan.test. AAAA; www TXT {ends}", ends
        )
        for ends in (100, 200)
    )
    found = targets(least(needs(change_between(ORIGIN, old, new), wall=wall))) - targets([flush("www TXT")])
    assert found == targets(map(flush, expected.split(", ")))


def test_a_name_at_which_only_an_expired_signature_was_replaced_is_in_the_change():
    now = int(time.time())
    old, new = (
        version(f"www {ONE}; www RRSIG A 15 3 3600 {ends} {now - 9000} 1 fan.test. AAAA", serial)
        for serial, ends in enumerate((now - 5000, now + 5000), 1)
    )
    assert targets(needs(change_between(ORIGIN, old, new), wall=now)) == targets([flush("www A"), flush("@ SOA")])


def test_a_cache_that_cannot_find_denials_is_given_the_new_names_and_the_proofs_that_covered_them():
    old = version(f"*.w {ONE}; *.w NSEC ns A; {HASH} NSEC3 1 0 0 - {HASH} A")
    change = change_between(ORIGIN, old, version(f"*.w {ONE}; *.w NSEC a.x A; a.x {ONE}", 2))
    found = [each for each in itemized(change, needs(change, lambda _: False)) if not each.incidental]
    assert targets(found) == targets(map(flush, ["a.x A", "a.x A name", "x A name", "*.w NSEC", f"{HASH} NSEC3"]))
    assert all(each.itemized for each in found)


def test_a_proof_that_only_claims_a_removed_type_may_stay():
    change = change_between(ORIGIN, version(f"a {ONE}; a TXT x; a NSEC b A TXT"), version(f"a {ONE}; a NSEC b A", 2))
    assert targets(each for each in itemized(change, needs(change)) if not each.incidental) == targets([flush("a TXT")])


def test_a_zone_that_becomes_signed_is_flushed_whole():
    assert targets(planned("", KEY.format("A"))) == targets([flush("@ SOA subtree")])


def test_a_first_version_has_no_plan_and_a_huge_change_flushes_the_zone():
    soa = next(record for record in version("") if record.rtype == SOA)
    assert needs(Change(ORIGIN, None, soa, complete=False)) == []
    assert needs(Change(ORIGIN, soa, soa, complete=False, longest_ttl=9000)) == [
        flush("@ SOA subtree", ttl=9000, denied=True)
    ]


@pytest.mark.parametrize(("minimum", "expected"), [(60, "@ SOA subtree"), (900, "@ SOA")])
def test_denials_go_when_their_ttl_is_lowered(minimum, expected):
    assert targets(planned("", "", timers=f"3600 600 604800 {minimum}")) == targets([flush(expected)])


def test_planning_stops_at_the_limit():
    change, asked = change_between(ORIGIN, version(""), version("; ".join(f"h{n} {ONE}" for n in range(9)), 2)), []
    assert needs(change, asked.append, 5) == [flush("@ SOA subtree", ttl=3600, denied=True)]
    assert asked == []
    assert len(needs(change, asked.append, 10)) == 10


@pytest.mark.parametrize(("old", "new", "rewinds"), [(9, 5, True), (5, 5, False), (2**32 - 1, 5, False)])
def test_a_serial_that_goes_back_is_marked(old, new, rewinds):
    assert [each.rewinds for each in needs_between(version("", old), version("", new))] == [rewinds]


def test_each_flush_lasts_as_long_as_what_it_replaces():
    found = planned(
        f"www 77 {ONE}; sub NS a; *.w 9999 TXT x", f"www {TWO}; new {ONE}; sub NS b; *.w 9999 TXT x; a.w {ONE}"
    )
    ttls = {each.name: each.ttl for each in found}
    assert [ttls[name(owner)] for owner in ("www", "new", "sub", "a.w")] == [77, 300, FOREIGN_TTL, 9999]


def test_only_additions_can_be_hidden_by_a_denial():
    found = planned(f"www {ONE}; old {ONE}", f"www {TWO}; new {ONE}")
    assert [each.name for each in found if each.denied] == [name("new")]


def test_the_soa_is_incidental_only_while_nothing_but_its_serial_moves():
    assert planned("", "")[0].incidental
    assert not planned("", "", timers="3600 60 604800 300")[0].incidental


@pytest.mark.parametrize(("removed", "incidental"), [("b", True), ("x.b", False)])
def test_an_nsec_record_matters_if_it_proved_an_empty_name_that_is_gone(removed, incidental):
    found = planned(f"a {ONE}; a NSEC {removed} A; {removed} {ONE}", f"a {ONE}; a NSEC ns A")
    assert [each.incidental for each in found if each.name == name("a")] == [incidental]


def test_the_narrow_flushes_inside_a_wide_one_are_kept_for_caches_without_scopes():
    found = needs_between(version(f"www {ONE}"), version("www CNAME a", 2), needs)
    assert targets(found) >= targets([flush("www A"), flush("www CNAME"), flush("www CNAME name")])


def test_with_no_view_of_the_zone_a_wildcard_may_be_anywhere():
    change = change_between(ORIGIN, version(""), version(f"new {ONE}", 2))
    assert flush("new A subtree")[:3] in targets(least(needs(change)))


OWNERS = [".".join(labels) for depth in (1, 2, 3) for labels in itertools.product("ab*", repeat=depth)]
DATA = [ONE, TWO, "TXT x", "CNAME one.invalid.", "CNAME two.invalid.", "DNAME one.invalid.", "NS ns.invalid."]
QUESTIONS = [
    (name(".".join(labels)), rtype)
    for depth in (1, 2, 3)
    for labels in itertools.product("abc", repeat=depth)
    for rtype in ("A", "TXT")
]


def covers(each, qname, rtype, old):
    """Whether a cache that obeys the flush has lost the old answer."""
    if each.scope == Scope.SUBTREE and is_within(qname, each.name):
        return True
    if old[0] == dns.rcode.NXDOMAIN and is_within(each.name, qname):
        return True
    alias = each.rtype == dns.rdatatype.CNAME and "CNAME" in old[1]
    return each.name == qname and (each.scope == Scope.NAME or each.rtype == type_from_text(rtype) or alias)


@pytest.mark.parametrize("seed", range(4))
async def test_every_answer_that_changes_is_flushed(tmp_path, seed):
    chance, store, nodes = random.Random(seed), open_store(tmp_path), {}
    records, answers = None, {}
    for serial in range(1, 40):
        for _ in range(chance.randint(1, 2)):
            if nodes and chance.random() < len(nodes) / 10:
                del nodes[chance.choice(sorted(nodes))]
            else:
                owner = chance.choice(OWNERS)
                nodes[owner] = chance.choice(DATA[:5] if owner.startswith("*") else DATA)
        earlier, records = records, version("; ".join(f"{owner} {data}" for owner, data in nodes.items()), serial)
        await load(store, ORIGIN, records)
        flushes = needs_between(earlier, records, plan) if earlier else []
        assert not any(is_wildcard(each.name) for each in flushes)
        for qname, rtype in QUESTIONS:
            reply = ask(store, name_to_text(qname), rtype)
            cut = [rrset for rrset in reply.authority if rrset.rdtype == dns.rdatatype.NS and not reply.answer]
            new = reply.rcode(), "\n".join(rrset.to_text() for rrset in reply.answer + cut)
            old, answers[qname, rtype] = answers.get((qname, rtype), new), new
            assert old == new or any(covers(each, qname, rtype, old) for each in flushes), (qname, old, new)


def test_a_removed_key_takes_the_whole_zone_since_cached_signatures_may_be_by_it():
    assert [each[:3] for each in planned(KEY.format("A"), KEY.format("B"))] == [whole_zone(ORIGIN, 0)[:3]]
