"""Scenarios from CZ.NIC's Deckard, and one of our own that checks the runner."""

import tarfile

from tests.resolver.engine.deckard import replay

KNOWN_DIFFERENCES = {
    "iter_cycle_noh": "needs glue from outside the server's zone to be believed",
    "iter_domain_sale_nschange": "wants the NS records beside the SOA in a denial, where we give only the SOA",
    "iter_minim_a": "scripts only NS queries for minimised names; we ask for A, as RFC 9156 recommends",
    "iter_minim_a_nxdomain": "the same",
    "iter_minim_ns": "the same",
    "val_anchor_nx_nosig": "wants an unvalidated parent's NXDOMAIN to override a trust anchor; we answer SERVFAIL",
}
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


def test_the_public_scenarios(test_data):
    with tarfile.open(test_data / "deckard.tar.xz") as archive:
        files = [member for member in archive if member.name.endswith(".rpl")]
        reports = {
            file.name.rpartition("/")[2][:-4]: replay(archive.extractfile(file).read().decode()) for file in files
        }
    assert [name for name, report in reports.items() if report.wrongly_secure] == []
    assert {name for name, report in reports.items() if report.problems} == KNOWN_DIFFERENCES.keys()
