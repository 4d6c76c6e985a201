"""Files from Windows DNS are read as it means them, or with a warning."""

import pytest

from secondaryd.content.masterfile.read import ZoneFile
from tests.content.masterfile.files import ORIGIN

HEADING = ";\n;  Database file (null) for Default zone scope in zone example.\n;      Zone version:  4\n;\n\n"
SOA = "@   60\tIN  SOA dc1.example. hostmaster.example. (\n\t4 900 600 86400\n\t3600       ) ; default TTL\n"
STAMPED = "pc  [AGE:3700000]\t1200\tA\t192.0.2.7\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "z").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    zone = ZoneFile(tmp_path / "z", ORIGIN)
    return list(zone)[1:], [warning.cause for warning in zone.warnings]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("start", "ttl"),
    [(HEADING, 3600), (";  Database file example.dns for example zone.\n", 3600), ("", 3600), ("$TTL 7\n", 7)],
)
def test_the_default_ttl_is_the_last_field_of_the_soa(tmp_path, start, ttl, encoding):
    records, warnings = read(tmp_path, f"{start}{SOA}@ NS dc1\n{STAMPED}www A 192.0.2.8\n", encoding)
    assert [record.ttl for record in records] == [ttl, 1200, ttl]
    assert not warnings


def test_the_heading_counts_with_no_break_spaces_too(tmp_path):
    (record,), warnings = read(tmp_path, (HEADING + SOA + "@ NS dc1\n").replace(" ", "\xa0"))
    assert (record.ttl, warnings) == (3600, [])


def test_escapes_are_octal_and_names_are_utf8(tmp_path):
    text = 'b\\303\\274ro\\0402 TXT ( "a\\040b" "\\\\040\\"\\073" )\nbüro CNAME a\\050b\\051\nt TXT "\\011"\n'
    records, warnings = read(tmp_path, HEADING + SOA + text)
    assert [(record.owner, record.rdata) for record in records] == [
        (b"\7b\xc3\xbcro 2" + ORIGIN, b'\3a b\6\\040";'),
        (b"\5b\xc3\xbcro" + ORIGIN, b"\4a(b)" + ORIGIN),
        (b"\1t" + ORIGIN, b"\1\t"),
    ]
    assert not warnings


@pytest.mark.parametrize(("text", "data"), [("\\032\\040", b" ("), ("\\195\\164", b"\xc3\xa4"), ("\\123", b"{")])
def test_a_line_that_was_added_for_another_server_is_decimal(tmp_path, text, data):
    (record,), (warning,) = read(tmp_path, f'{HEADING}{SOA}t TXT "{text}"\n')
    assert record.rdata[1:] == data
    assert "read as decimal" in warning


def test_a_file_that_only_resembles_one_is_read_as_usual_with_warnings(tmp_path):
    (record,), (of_ttl, of_escape) = read(tmp_path, SOA + 't TXT "\\040"\n')
    assert (record.ttl, record.rdata) == (60, b"\1(")
    assert "Windows DNS gives it 3600" in of_ttl
    assert "octal" in of_escape


def test_a_stamp_far_down_is_warned_of_once(tmp_path):
    _, (warning,) = read(tmp_path, "@ 60 SOA a b 1 2 3 4 5\n" + "; remark\n" * 9000 + STAMPED * 2)
    assert "TTLs and escapes" in warning


def test_other_files_keep_their_meaning(tmp_path):
    (tmp_path / "part").write_text(HEADING + 'a TXT "\\040"\n')
    text = '@ 60 SOA a b 1 2 3 4 5 ; [AGE:1]\n$INCLUDE part\nb TXT "\\040" "[AGE:1]"\n'
    records, warnings = read(tmp_path, text)
    assert [(record.ttl, record.rdata[:2]) for record in records] == [(60, b"\1 "), (60, b"\1(")]
    assert not warnings
