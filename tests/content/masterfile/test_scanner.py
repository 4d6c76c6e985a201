"""The compiled path reads exactly what the parser alone would."""

import random
import socket

import pytest

from secondaryd.content.masterfile import lexer, parser
from secondaryd.content.masterfile.read import ZoneFile, ZoneFileError
from secondaryd.content.masterfile.scanner import Context, Scanner, records_in
from tests.content.masterfile.files import APEX, ORIGIN
from tests.content.masterfile.generated import BY_TYPE, Spellings

ORDINARY = f"""a A 192.0.2.1
  60 IN AAAA 2001:db8::1 ; a comment
b.c in 7 MX 65535 mail.example.
@ NS {"x" * 63}.{"y" * 63}.{"z" * 63}.{"w" * 52}
{"x" * 63} 4294967295 A 255.0.10.0

; only a comment
d DS ( 1 13 2 ; why
  {"ab" * 32} )
e TXT "a \\" ; b" c
f CNAME @
g DNSKEY 256 3 8 AQID
h TLSA 3 1 1 09afAF
"""
SLIPS = [*' \t\n.;()"\\@$#[0159=aé\0', "", "", "$ORIGIN s\n", "IN ", ";; communications error to a\n", '""']


def outcome(path, monkeypatch, *, scans):
    """Every record with its line, and every message."""
    monkeypatch.setattr(parser, "COMPILED", scans)
    zone, found = ZoneFile(path, ORIGIN, collect_errors=True), []
    try:
        for record in zone:
            found.append((zone.line, record))
    except ZoneFileError as error:
        found.append(str(error))
    return found, list(map(str, zone.errors + zone.warnings))


@pytest.mark.parametrize("block", [50, 1 << 16])
def test_both_ways_agree_on_good_text_and_bad(tmp_path, monkeypatch, block):
    monkeypatch.setattr(lexer, "_BLOCK", block)
    rng, path = Spellings(block), tmp_path / "zone"
    for _ in range(400):
        text = ORDINARY + "".join(rng.record(f"n{n}", rtype) for n, rtype in enumerate(rng.sample(list(BY_TYPE), 3)))
        for _ in range(rng.randrange(4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(SLIPS) + text[at + rng.randrange(2) :]
        path.write_text(rng.choice([APEX, "@ 9 SOA a b 1 2 3 4 5\n", ""]) + text, "utf-8")
        assert outcome(path, monkeypatch, scans=True) == outcome(path, monkeypatch, scans=False), text


def test_ordinary_records_do_not_reach_the_parser(tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "COMPILED", True)
    (tmp_path / "zone").write_text(APEX + ORDINARY)
    assert [len(batch.records) for batch in ZoneFile(tmp_path / "zone", ORIGIN).batches()] == [1, 11]


def test_an_ipv6_address_is_read_as_inet_pton_reads_it():
    rng = random.Random(1)
    scanner = Scanner(Context(b"\0", 60))
    pieces = ["0", "1", "db8", "FFff", "2001"] * 6 + ["", "", "", "", "00001", "g", "192.0.2.1"]
    accepted = 0
    for _ in range(10_000):
        text = ":".join(rng.choices(pieces, k=rng.choice((2, 3, 4, 6, 7, 8, 8, 9, 10))))
        try:
            expected = [socket.inet_pton(socket.AF_INET6, text)]
        except OSError:
            expected = []
        assert [record.rdata for record in records_in(scanner.scan(f"a AAAA {text}\n", 0, 1))] == expected, text
        accepted += len(expected)
    assert 1000 < accepted < 9000
