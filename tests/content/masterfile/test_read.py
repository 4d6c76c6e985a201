import codecs
import os
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from secondaryd.content.masterfile import parser
from secondaryd.content.masterfile.read import ZoneFile, ZoneFileError, read_zone
from secondaryd.content.masterfile.write import to_line
from tests.content.masterfile.files import APEX, ORIGIN, lines, records
from tests.harness.client import KEY_NAME, KEY_SECRET
from tests.harness.needs import find, needs
from tests.harness.ports import HOST
from tests.harness.scripted import Primary, Reply, Script, record
from tests.harness.servers import Knot, Zone

CLEAN = f'; Zürich\n{APEX}ns A 192.0.2.1 ; café\nt TXT ( "a;b"\n  "c" )\n'


def test_shorthands_and_letter_case(tmp_path):
    text = (
        "WWW 1h30m in a 192.0.2.1\n\tIN 2D MX 10 Mail\n$ORIGIN Sub\nWWW CNAME @\n$ttl 5\n\\@\\. PTR bücher.example.\n"
    )
    assert lines(tmp_path, text) == [
        "WWW.example. 5400 A 192.0.2.1",
        "WWW.example. 172800 MX 10 Mail.example.",
        "WWW.Sub.example. 3600 CNAME Sub.example.",
        "\\@\\..Sub.example. 5 PTR xn--bcher-kva.example.",
    ]


def test_without_a_default_the_last_ttl_carries_on(tmp_path):
    found = records(tmp_path, "@ 60 SOA a b 1 2 3 4 5\n NS a\na 7 A 192.0.2.1\nb A 192.0.2.1")
    assert [record.ttl for record in found] == [60, 60, 7, 7]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("latin-1"),
        CLEAN.replace("\n", "\r").encode() + b"\x1a",
        CLEAN.rstrip().encode(),
        CLEAN.replace("\nns A ", "\n\ufeffns\xa0A\xa0").encode(),
    ],
    ids=range(7),
)
def test_however_it_is_saved_it_means_the_same(tmp_path, saved):
    assert records(tmp_path, saved) == records(tmp_path, CLEAN)


def test_a_no_break_space_parts_words_but_not_strings(tmp_path):
    assert lines(tmp_path, "a\xa0CAA\xa00\xa0issue\xa0x\xa0y\n\xa0MX\xa01\xa0b\n\xa0\n") == [
        'a.example. 3600 CAA 0 issue "x\\194\\160y"',
        "a.example. 3600 MX 1 b.example.",
    ]


def test_a_windows_export(tmp_path):
    (tmp_path / "z").write_bytes(
        b";\r\n;  Database file example.dns for example zone.\r\n;\r\n\r\n"
        b"@                       IN  SOA dc1.example. hostmaster.example. (\r\n"
        b"\t\t\t\t41 ; serial number\r\n\t\t\t\t900\r\n\t\t\t\t600\r\n\t\t\t\t86400\r\n\t\t\t\t3600 ) ; default TTL\r\n"
        b"@                       0\tWINS\tL2 C900 ( 192.0.2.9 )\r\n"
        b"pc7                     [AGE:3698412]\t1200\tA\t192.0.2.7\r\n"
        b"                        [AGE:3698413]\t600\tAAAA\t2001:db8::7\r\n"
        b"www                     A\t192.0.2.8\r\n"
    )
    zone = ZoneFile(tmp_path / "z", ORIGIN)
    assert [(one.owner[:4], one.ttl) for one in zone][1:] == [(b"\3pc7", 1200), (b"\3pc7", 600), (b"\3www", 3600)]
    assert [(warning.line, warning.cause[:4]) for warning in zone.warnings] == [(11, "WINS")]


@pytest.mark.parametrize(("program", "style"), [("dig", "+nomultiline"), ("dig", "+multiline"), ("kdig", "+multiline")])
def test_what_dig_saved_of_a_signed_transfer(tmp_path, program, style):
    needs(program)
    original = records(tmp_path, CLEAN)
    with Knot(tmp_path / "knot", [Zone("example.", tmp_path / "main.zone", tsig=True)]) as knot:
        knot.serving()
        key = f"hmac-sha256:{KEY_NAME}:{KEY_SECRET}"
        saved = subprocess.check_output(
            [find(program), f"@{HOST}", "-p", str(knot.port), "-y", key, style, "axfr", "example."]
        )
    assert b"TSIG" in saved and saved.count(b"SOA") == 2
    assert sorted(records(tmp_path, saved)) == sorted(original)


@pytest.mark.parametrize(("program", "failures"), [("dig", 1), ("dig", 9), ("kdig", 9)])
def test_a_saved_transfer_that_broke_off_is_no_zone_unless_another_try_worked(tmp_path, program, failures):
    needs(program)
    script = Script("example.", records=[record(f"h{number}.example.", "A", "192.0.2.1") for number in range(4)])

    def axfr():
        if script.transfers <= failures:
            yield Reply(script.whole()[:3])
            raise ConnectionResetError
        yield Reply(script.whole())

    script.axfr = axfr
    with Primary([script]) as primary:
        command = [find(program), f"@{HOST}", "-p", str(primary.port), "axfr", "example."]
        saved = subprocess.run(command, capture_output=True, check=False).stdout
    if script.transfers > failures:
        assert len(set(records(tmp_path, saved))) == 6
    else:
        with pytest.raises(ZoneFileError, match="without its closing SOA"):
            records(tmp_path, saved)


def test_an_include_is_relative_to_its_file_and_leaves_the_origin_alone(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts/one").write_text("a A 192.0.2.1\n$ORIGIN deep\n$INCLUDE two\n", "utf-16")
    (tmp_path / "my parts/two").write_text("a A 192.0.2.2")
    assert [line.split()[0] for line in lines(tmp_path, 'a TXT x\n$INCLUDE "my parts/one" sub\n TXT y\na TXT z')] == [
        "a.example.",
        "a.sub.example.",
        "a.deep.sub.example.",
        "a.example.",
        "a.example.",
    ]


def test_an_error_in_an_included_file_names_that_file(tmp_path):
    (tmp_path / "part").write_text("\n$INCLUDE main.zone\n")
    with pytest.raises(ZoneFileError, match=r"part:2: cannot include .*main.zone: .* loop"):
        lines(tmp_path, "$INCLUDE part")


def test_includes_that_multiply_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "MAX_INCLUDES", 100)
    for level in range(10):
        (tmp_path / str(level)).write_text(f"$INCLUDE {level + 1}\n" * 10 * (level < 9))
    with pytest.raises(ZoneFileError, match="100 files in all"):
        lines(tmp_path, "$INCLUDE 0")


def test_a_pipe_is_refused_instead_of_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ZoneFileError, match="not a regular file"):
        list(read_zone(tmp_path / "pipe", ORIGIN))


def test_generate_agrees_with_bind(tmp_path):
    needs("named-checkzone")
    ours = records(
        tmp_path,
        APEX + "ns A 192.0.2.1\n$GENERATE 1-9/4 host$ 60 IN A 192.0.2.${10}\n"
        "$GENERATE 14-17 ${0,3,n}.r PTR h${-14,3,d}-${0,2,X}\n"
        '$GENERATE 1-2 m${0,0,o} MX "$ mail$"\n$GENERATE 1-2 t$ TXT "\\"a $\\" $$"\n$GENERATE 300-301 ${0,0,N} TXT x\n',
    )
    command = [find("named-checkzone"), "-q", "-i", "none", "-k", "ignore", "-D", "example", tmp_path / "main.zone"]
    assert len(ours) == 16 and sorted(ours) == sorted(records(tmp_path, subprocess.check_output(command)))


def test_records_outside_the_zone_are_left_out_with_a_warning(tmp_path):
    assert lines(tmp_path, "notexample. A 192.0.2.1\n") == []
    zone = ZoneFile(tmp_path / "main.zone", ORIGIN)
    assert len(list(zone)) == 2 and str(zone.warnings[0]).endswith(
        ":4: notexample. is outside the zone, and is left out"
    )


def test_a_cname_may_be_repeated_and_signed(tmp_path):
    assert len(lines(tmp_path, "a CNAME b\nA CNAME B\na NSEC b CNAME\na RRSIG CNAME 13 2 1 2 3 4 @ AAAA")) == 4


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("a A 192.0.2.256", 4, "not an IPv4 address"),
        ("a A 192.0.2.1 b", 4, "too many fields; write A ADDRESS"),
        ("a MX mail", 4, "too few fields; write MX PREFERENCE NAME"),
        ("a MX 65536 mail", 4, "from 0 to 65535"),
        ("a AAA ::1", 4, 'unknown record type "AAA"'),
        (" www A 192.0.2.1", 4, "very start of its line"),
        ("A 192.0.2.1", 4, "begin the line with a space"),
        ("# a note", 4, "a comment begins with ;"),
        ("a 1x A 192.0.2.1", 4, "not a time"),
        ("a 9999999999 A 192.0.2.1", 4, "from 0 to 4294967295"),
        ("a CH TXT x", 4, "only IN"),
        ("a AXFR \\# 0", 4, "not a type that a zone can hold"),
        ("a TYPE999 1", 4, "RFC 3597"),
        ("a TYPE999 \\# 2 00", 4, "but 1 bytes follow"),
        ("a LOC north", 4, "bad LOC data"),
        ("a LOC 1 N 1 E -100000.01m", 4, "not from -100000m"),
        ("a NID 1 1:2:3", 4, "not in the form 2001:db8:1140:1000"),
        ("a A6 64 ::1", 4, "too few fields; write A6 PREFIX-LENGTH"),
        ("a DNSKEY 256 3 8", 4, "too few fields"),
        ("a WKS 192.0.2.1 tcp no-such", 4, "give its number"),
        ("a HTTPS 1 . port=1 port=2", 4, "given twice"),
        ("a HTTPS 1 . mandatory=alpn", 4, "mandatory lists alpn"),
        ("a HINFO a " + "x" * 256, 4, "split it up"),
        ("a TXT " + ("x" * 255 + " ") * 257, 4, "the most is 65,535"),
        ("a TXT \\999", 4, "not an escape"),
        ('a TXT "open', 4, "closing quote"),
        ("a TXT ( x\n\ny", 4, "never closed"),
        ("\na TXT x )", 5, "closes nothing"),
        ("a A \x1b[1m192.0.2.1", 4, "colour codes"),
        ("a TXT \0", 4, "control character"),
        ("a TXT " + "x " * 300_000, 4, "the line has over"),
        ("x" * 64 + " A 192.0.2.1", 4, "not a domain name"),
        ("a CNAME b\n\nA CNAME c", 6, "has a CNAME already (line 4)"),
        ("a DNAME b\na DNAME c", 5, "has a DNAME already"),
        ("a CNAME b\nb TXT x\na TXT x", 6, "has a CNAME (line 4)"),
        ("a TXT x\nb TXT x\nA CNAME b\nc TXT x", 6, "must stand alone"),
        ("@ CNAME b", 4, "must stand alone"),
        ("@ SOA ns hostmaster 2 1h 10m 2w 5m", 4, "a second SOA"),
        ("example SOA ns hostmaster 1 1 1 1 1", 4, "is a last dot missing?"),
        ("@ SOA \\# 1 00", 4, "malformed SOA"),
        ("$ORIGN a", 4, "is not one of $ORIGIN"),
        ("$INCLUDE gone", 4, "no such file"),
        ("$GENERATE 0-4000000000 h$ A 192.0.2.1", 4, "more than 4,194,304"),
        ("$GENERATE 5-1 h$ A 192.0.2.1", 4, "rising range"),
        ("$GENERATE 1-2 h${0,999999999} A 192.0.2.1", 4, "wider than"),
        ("$GENERATE 1-999999 h$. A 192.0.2.1", 4, "like 10,000 records before it"),
        ("; Transfer failed.", 4, "not whole"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mistakes_name_their_line_and_cause(tmp_path, text, line, words):
    with pytest.raises(ZoneFileError) as caught:
        lines(tmp_path, text)
    assert (caught.value.file.name, caught.value.line) == ("main.zone", line) and words in caught.value.cause


@pytest.mark.parametrize(
    ("content", "words"),
    [("", "main.zone: there is no SOA record for example."), ("other. 1 SOA a b 1 2 3 4 5", "is for other., but")],
)
def test_mistakes_of_a_whole_file(tmp_path, content, words):
    with pytest.raises(ZoneFileError, match=words):
        records(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "line", "words", "last"),
    [
        ("a TXT x\n@ SOA a b 1 2 3 4 5\nb TXT y", 1, "the record has no TTL", (3600, b"\1y")),
        (" 9 SOA a b 1 2 3 4 5\n TXT y", 1, "the first record has no name", (9, b"\1y")),
        (APEX + "a TXT caf\udce9", 4, "bytes that are not UTF-8", (3600, b"\4caf\xe9")),
        (APEX + "a TXT \u201cx", 4, "curly quotes", (3600, b"\4\xe2\x80\x9cx")),
        (APEX + 'a TXT "x\nb TXT y"', 4, "closing quote missing", (3600, b"\11x\nb TXT y")),
        (APEX + "a TXT x\1", 4, "control character", (3600, b"\2x\1")),
    ],
)
def test_what_another_server_loads_but_is_probably_a_mistake_gets_a_warning(tmp_path, content, line, words, last):
    (tmp_path / "z").write_text(content, "utf-8", "surrogateescape")
    zone = ZoneFile(tmp_path / "z", ORIGIN)
    assert list(zone)[-1][2:4] == last
    assert [(warning.line, words in warning.cause) for warning in zone.warnings] == [(line, True)]


def test_types_that_are_newer_than_the_other_servers(tmp_path):
    assert [line.split(" ", 2)[2] for line in lines(tmp_path, "a IPN 1.2\na CLA TCP-v4\na CDS 0 0 0 0")] == [
        "IPN 4294967298",
        'CLA "TCP-v4"',
        "CDS 0 0 0 00",
    ]


def test_includes_may_start_from_another_folder(tmp_path):
    (tmp_path / "zones").mkdir()
    (tmp_path / "zones/z").write_text(APEX + "$INCLUDE zones/one")
    (tmp_path / "zones/one").write_text("$INCLUDE zones/two")
    (tmp_path / "zones/two").write_text("a TXT x")
    assert list(read_zone(tmp_path / "zones/z", ORIGIN, tmp_path))[-1].rdata == b"\1x"


WORDS = '@ a . 1 1h IN A TXT SOA CNAME NSEC3 LOC HTTPS CAA \\# 00 ( ) " "" ; \\ \n \n'
WORDS += " $TTL $ORIGIN $GENERATE 1-2 $ ü ² = alpn= [AGE:1]"


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS.split(" ")), max_size=12))
def test_any_text_is_read_or_refused(tmp_path, words):
    try:
        found = records(tmp_path, APEX + " ".join(words))
    except ZoneFileError as error:
        assert error.line >= 4
    else:
        assert records(tmp_path, "\n".join(map(to_line, found))) == found
