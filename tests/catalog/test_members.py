import pytest

from secondaryd.catalog.members import BrokenCatalog, Member, members
from secondaryd.content.errors import LimitExceeded
from tests.content.masterfile.files import APEX, ORIGIN, records

VERSION = 'version TXT "2"\n'


def test_members_with_their_properties(tmp_path):
    text = """
group.One.zones TXT "signed"
group.one.zones TXT "big" "zones"
coo.one.zones PTR New.Catalog.
ONE.Zones PTR A.Example.
one.zones PTR a.example.
two.zones PTR b.example.
two.zones TXT "of no known type"
group.two.zones A 192.0.2.1
primaries.ext.two.zones PTR c.example.
group.nobody.zones TXT "orphan"
zones PTR d.example.
"""
    assert members(ORIGIN, records(tmp_path, APEX + text + VERSION)) == {
        b"\1a\7example\0": Member(b"one", ("big zones", "signed"), b"\3new\7catalog\0"),
        b"\1b\7example\0": Member(b"two"),
    }


def test_reading_stops_at_the_first_member_too_many(tmp_path):
    listed = records(tmp_path, APEX + VERSION + "$GENERATE 1-10 m$.zones PTR z$.example.")
    assert len(members(ORIGIN, listed, most=10)) == 10
    with pytest.raises(LimitExceeded, match=r"max_members \(3\)"):
        members(ORIGIN, unread := iter(listed), most=3)
    assert len(list(unread)) == 6


def test_a_catalog_may_be_empty(tmp_path):
    assert members(ORIGIN, records(tmp_path, APEX + VERSION)) == {}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no version"),
        ('version TXT "1"', "version is '1'"),
        (VERSION + 'version TXT "3"', "more than one version"),
        (VERSION + "a.zones PTR a.\na.zones PTR b.", "more than one PTR"),
        (VERSION + "a.zones PTR a.\nb.zones PTR A.", "a. is listed twice"),
        (VERSION + "a.zones PTR a.\ncoo.a.zones PTR b.\ncoo.a.zones PTR c.", "more than one PTR"),
        (VERSION + "a.zones PTR \\# 1 05", "malformed"),
        (VERSION + "a.zones PTR a.\ngroup.a.zones TXT \\# 1 05", "malformed"),
    ],
)
def test_broken_catalogs(tmp_path, text, words):
    with pytest.raises(BrokenCatalog, match=words):
        members(ORIGIN, records(tmp_path, APEX + text))
