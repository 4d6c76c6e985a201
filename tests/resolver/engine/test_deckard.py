"""Scenarios from CZ.NIC's Deckard, and one of our own that checks the runner."""

import hashlib
import tarfile
from pathlib import Path

import pytest

from secondaryd.resolver.dnssec import signatures
from secondaryd.resolver.engine import validator
from secondaryd.wire import algorithms, dnssec
from tests.resolver.engine.deckard import ScriptedServers, replay

KNOWN_DIFFERENCES = {
    "iter_cycle_noh": "needs glue from outside the server's zone to be believed",
    "iter_domain_sale_nschange": "wants the NS records beside the SOA in a denial, where we give only the SOA",
    "iter_minim_a": "scripts only NS queries for minimised names; we ask for A, as RFC 9156 recommends",
    "iter_minim_a_nxdomain": "the same",
    "iter_minim_ns": "the same",
    "val_anchor_nx_nosig": "wants an unvalidated parent's NXDOMAIN to override a trust anchor; we answer SERVFAIL",
}
DSA = 3
UNDER_DSA = [
    "val_deleg_nons",
    "val_faildnskey",
    "val_nsec3_entnodata_optout_badopt",
    "val_nsec3_nods_badsig",
    "val_secds_nosig",
]
SCENARIO = """
stub-addr: 127.0.0.2
query-minimization: off
CONFIG_END
SCENARIO_BEGIN An answer is cached
RANGE_BEGIN 0 5
    ADDRESS 127.0.0.2
ENTRY_BEGIN
MATCH opcode qtype qname
ADJUST copy_id
REPLY QR AA NOERROR
SECTION QUESTION
www.test. IN A
SECTION ANSWER
www.test. 60 IN A 192.0.2.1 ; a comment
ENTRY_END
RANGE_END
STEP 1 QUERY
ENTRY_BEGIN
REPLY RD
SECTION QUESTION
www.test. A
ENTRY_END
STEP 10 TIME_PASSES ELAPSE {}
STEP 11 QUERY
ENTRY_BEGIN
REPLY RD
SECTION QUESTION
www.test. A
ENTRY_END
STEP 12 CHECK_ANSWER
ENTRY_BEGIN
MATCH all
REPLY QR RD RA NOERROR
SECTION ANSWER
www.test. A 192.0.2.1
ENTRY_END
SCENARIO_END
"""


def test_the_runner_tells_a_pass_from_a_failure():
    assert replay(SCENARIO.format(59)).problems == []
    assert replay(SCENARIO.format(61)).problems[0].startswith("step 12 differs in answer, rcode")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("QR RD RA NOERROR", "QR RD RA AD NOERROR", "step 12 differs in flags:"),
        ("QR RD RA NOERROR", "QR RD RA NXDOMAIN", "step 12 differs in rcode:"),
        ("QR RD RA NOERROR", "QR RD RA NOTIFY", "step 12 differs in opcode:"),
        ("www.test. A 192.0.2.1", "www.test. A 192.0.2.2", "step 12 differs in answer:"),
        ("www.test. A 192.0.2.1", "SECTION AUTHORITY\ntest. NS ns.test.", "step 12 differs in answer, authority:"),
        ("MATCH all", "MATCH all\nSECTION QUESTION\nother.test. MX", "step 12 differs in qname, qtype:"),
        ("MATCH all", "MATCH colour", "cannot be replayed"),
        ("MATCH opcode qtype", "MATCH colour qtype", "cannot be replayed"),
        ("ADJUST copy_id", "ADJUST colour", "cannot be replayed"),
        ("CONFIG_END", "colour: on\nCONFIG_END", "cannot be replayed"),
        ("minimization: off", "minimization: perhaps", "cannot be replayed"),
        ("RANGE_END", "RANGE_END\nCOLOUR", "cannot be replayed"),
        ("ELAPSE", "EVAL", "cannot be replayed"),
        ("MATCH all", "MATCH qcase\nSECTION QUESTION\nWWW.test. A", "step 12 differs in qcase:"),
        ("MATCH all", "MATCH subdomain\nSECTION QUESTION\nother. A", "step 12 differs in subdomain:"),
        ("MATCH all", "MATCH edns nsid", "step 12 differs in edns:"),
        ("MATCH all", "", "cannot be replayed"),
        ("CHECK_ANSWER", "CHECK_COLOUR", "cannot be replayed"),
        ("RANGE_END", "ENTRY_BEGIN\nMANDATORY\nSECTION QUESTION\ntest. DS\nENTRY_END\nRANGE_END", "never asked for"),
    ],
)
def test_the_runner_holds_a_response_to_every_demand(old, new, problem):
    assert replay(SCENARIO.format(0).replace(old, new)).problems[0].startswith(problem)


@pytest.mark.parametrize(
    ("source", "expected", "passes"),
    [
        ("stub-addr", ["SECTION QUESTION\nwww.test. A"], True),
        ("stub-addr", ["SECTION QUESTION\n. NS", "SECTION QUESTION\nwww.test. A"], True),
        ("stub-addr", ["SECTION QUESTION\nwww.test. A"] * 2, False),
        ("stub-addr", ["SECTION QUESTION\nwww.test. MX"], False),
        ("stub-addr", ["REPLY RD"], False),
        ("forward-addr", ["REPLY RD"], True),
    ],
)
def test_the_runner_checks_our_queries_in_order(source, expected, passes):
    steps = [
        f"STEP {number} CHECK_OUT_QUERY\nENTRY_BEGIN\nMATCH question flags\n{entry}\nENTRY_END\n"
        for number, entry in enumerate(expected, 2)
    ]
    text = SCENARIO.format(0).replace("stub-addr", source).replace("STEP 10", "".join(steps) + "STEP 10")
    assert (replay(text).problems == []) == passes


def test_an_internal_error_does_not_pass_for_an_expected_servfail(monkeypatch):
    text = SCENARIO.format(61).replace("RA NOERROR", "RA SERVFAIL").replace("www.test. A 192.0.2.1", "")
    assert replay(text).problems == []
    monkeypatch.setattr(ScriptedServers, "template_for", None)
    assert replay(text).problems[0].startswith("internal error")


def scenarios(test_data):
    with tarfile.open(test_data / "deckard.tar.xz") as archive:
        files = [member for member in archive if member.name.endswith(".rpl")]
        return {Path(file.name).stem: archive.extractfile(file).read().decode() for file in files}


def test_the_public_scenarios(test_data):
    reports = {name: replay(text) for name, text in scenarios(test_data).items()}
    assert len(reports) == 115
    assert [name for name, report in reports.items() if report.wrongly_secure] == []
    assert {name for name, report in reports.items() if report.problems} == KNOWN_DIFFERENCES.keys()
    assert sum(not report.problems and not report.unscripted for report in reports.values()) >= 100


def test_the_runner_sees_a_forgery_that_passes(test_data, monkeypatch):
    monkeypatch.setattr(signatures, "verifies", lambda *arguments: True)
    assert replay(scenarios(test_data)["val_minimal_badrrsigsignature"]).wrongly_secure


def test_the_dsa_scenarios_fail_for_their_own_reasons_too(test_data, monkeypatch):
    """They expect SERVFAIL, which an anchor that we cannot use gives anyway. So we add DSA, whose keys here are
    too short for `cryptography`.
    """

    def verifies(algorithm, key, signature, data):
        if algorithm != DSA:
            return algorithms.verifies(algorithm, key, signature, data)
        size = 64 + 8 * key[0]  # RFC 2536
        q, r, s = (int.from_bytes(part) for part in (key[1:21], signature[1:21], signature[21:]))
        p, g, y = (int.from_bytes(key[at : at + size]) for at in range(21, 21 + 3 * size, size))
        if not (0 < r < q and 0 < s < q):
            return False
        w, digest = pow(s, -1, q), int.from_bytes(hashlib.sha1(data).digest())
        return pow(g, digest * w % q, p) * pow(y, r * w % q, p) % p % q == r

    monkeypatch.setattr(signatures, "verifies", verifies)
    for module in dnssec, signatures, validator:
        monkeypatch.setattr(module, "ALGORITHMS", module.ALGORITHMS | {DSA})
    texts = scenarios(test_data)
    for name in UNDER_DSA:
        report = replay(texts[name])
        assert report.problems == [] and "trust anchor" not in report.trace[-1], name
