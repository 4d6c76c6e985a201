import pytest

from secondaryd.content.masterfile.lint import lint
from tests.content.masterfile.files import APEX, ORIGIN, records

SOUND = APEX + "ns A 192.0.2.1\n"
NOW = 1_800_000_000


def warnings(folder, text):
    return lint(ORIGIN, records(folder, text), NOW)


def test_a_sound_zone_has_no_findings(tmp_path):
    text = (
        "@ 300 NSEC ns NS\nsub NS ns.sub\nns.sub A 192.0.2.2\nsub DS 1 13 9 00\n@ MX 0 .\nm MX 1 x.w\n*.w A 192.0.2.3"
    )
    assert warnings(tmp_path, SOUND + text) == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("@ NSEC ns NS\nns NSEC @ A", "TTL 3600, but RFC 9077 wants 300"),
        ("h 60 NSEC3 1 0 0 - 00", "denials are cached less"),
        ("@ NSEC3PARAM 1 0 10 -", "RFC 9276"),
        ("a RRSIG A 13 2 60 20200101000000 20190101000000 1 @ AAAA", "has expired"),
        ("www.example A 192.0.2.1", "last dot missing"),
        ("www CNAME host.example", "last dot missing"),
        ("ns 60 A 192.0.2.2", "TTLs 3600 and 60"),
        ("a 3000000000 A 192.0.2.2", "TTL above"),
        ("a A \\# 1 00", "not valid A data"),
        ("@ MX 1 mail", "has no address"),
        ("a NS ns\na DS 1 13 2 abcd", "64 hex digits, not 4"),
        ("@ MX 1 mail\nmail CNAME ns", "is a CNAME"),
        ("sub NS ns.sub", "no glue"),
        ("sub NS ns\nx.sub TXT x", "below the delegation"),
        ("sub NS ns\nsub TXT x", "name is delegated"),
        ("d DNAME elsewhere.\nx.d A 192.0.2.2", "or DNAME at d.example."),
        ("@ DS 1 13 9 00", "belongs in its parent"),
    ],
)
def test_each_finding_is_given_once(tmp_path, text, words):
    (finding,) = warnings(tmp_path, SOUND + text)
    assert words in finding.text and finding.record >= 3


def test_the_soas_own_ttl_can_be_the_lesser(tmp_path):
    (finding,) = warnings(tmp_path, SOUND.replace("@ SOA", "@ 60 SOA") + "@ 300 NSEC ns NS\nns 300 NSEC @ A")
    assert "wants 60" in finding.text and finding.text.endswith("(and 1 more like it)")


def test_findings_about_the_apex(tmp_path):
    found = warnings(tmp_path, "@ SOA a b 1 1m 1h 10m 5m")
    assert [finding.text[:10] for finding in found] == ["SOA expire", "SOA retry ", "the zone h"]
