import subprocess

import dns.name
import dns.rdata
import dns.rdatatype
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from secondaryd.content.masterfile.read import read_records, read_zone
from secondaryd.content.masterfile.write import to_line
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_from_text
from tests.content.masterfile.files import APEX, ORIGIN, lines, records
from tests.harness.needs import find, needs

SAMPLES = r"""
A 192.0.2.1
AAAA ::ffff:192.0.2.1
PTR We\.ird\032Name
HINFO "one two" three
RP box.example. .
MX 0 .
TXT "a \"b\" \\ ; ( \000\255" plain "" "é"
SRV 1 2 65535 Target
NAPTR 10 20 "u" "E2U+sip" "!^.*$!sip:a@example!" .
CDS 7 ECDSAP256SHA256 2 00112233445566778899aabbccddeeff 00112233445566778899AABBCCDDEEFF
SSHFP 4 2 00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff
RRSIG TYPE999 13 2 3600 20400101000000 1700000000 7 Example. AAEC AwQF
NSEC Next A MX RRSIG CAA TYPE65000
CDNSKEY 257 3 13 AAECAwQFBgc=
NSEC3PARAM 1 0 0 -
TLSA 3 1 0 0011 2233
CAA 128 issue "ca.example; id=1"
HTTPS 1 . port=8443 alpn="h2,h3" ipv6hint=2001:db8::1,2001:db8::2 mandatory=port,alpn no-default-alpn
SVCB 1 svc alpn="a\\,b,c" ipv4hint=192.0.2.1 key999="x y" ech=AAQBAgME dohpath=/q{?dns}
LOC 52 22 23 N 4 53 32 E -2m 1m 10000m 10m
URI 10 1 "https://example/"
""".strip().splitlines()
TYPES = [int(rtype) for rtype in dns.rdatatype.RdataType if not is_meta(rtype) and rtype != 6]


def reread(folder, record):
    line = to_line(record)
    assert line.isascii() and line.replace("\t", " ").isprintable()
    (folder / "one").write_text(line)
    return list(read_records(folder / "one"))


@pytest.mark.parametrize("text", [*SAMPLES, "NSEC3 1 1 5 AB12 0123456789ABCDEFGHIJKLMNOPQRSTUV A RRSIG"])
def test_types_agree_with_dnspython_and_keep_their_own_form(tmp_path, text):
    rtype, data = text.split(" ", 1)
    record = records(tmp_path, f"{APEX}a {text}")[-1]
    assert record.rdata == dns.rdata.from_text("IN", rtype, data, dns.name.from_text("example"), False).to_wire()
    assert reread(tmp_path, record) == [record] and "\\#" not in to_line(record)


def test_bind_reads_what_we_write(tmp_path):
    needs("named-checkzone")
    found = records(tmp_path, APEX + "ns A 192.0.2.1\n" + "".join(f"n{i} {text}\n" for i, text in enumerate(SAMPLES)))
    (tmp_path / "out").write_text("".join(to_line(record) + "\n" for record in found))
    command = [find("named-checkzone"), "-q", "-i", "none", "-k", "ignore", "-D", "example", tmp_path / "out"]
    assert sorted(records(tmp_path, subprocess.check_output(command))) == sorted(found)


def test_the_generic_form_is_read_for_any_type_and_written_only_for_odd_data(tmp_path):
    text = "a CLASS1 TYPE1 \\# 4 c000 0201\na A \\# 3 c00002\na TXT \\# 0\na MX \\# 4 0001c000\na MINFO b c\n"
    assert [line.split(" ", 2)[2] for line in lines(tmp_path, text)] == [
        "A 192.0.2.1",
        "A \\# 3 c00002",
        "TXT \\# 0",
        "MX \\# 4 0001c000",
        "MINFO b.example. c.example.",
    ]


@settings(max_examples=600)
@given(
    st.binary(min_size=1, max_size=5),
    st.sampled_from(TYPES),
    st.integers(0, 2**32 - 1),
    st.binary(max_size=24) | st.lists(st.sampled_from(b'\0\0\0\1\1\2\3a" '), max_size=24).map(bytes),
)
def test_any_record_survives(tmp_path, label, rtype, ttl, rdata):
    record = Record(bytes([len(label)]) + label + ORIGIN, rtype, ttl, rdata)
    assert reread(tmp_path, record) == [record]


def test_public_zones_survive(test_data, tmp_path):
    origins = {"rfc1995": "jain.ad.jp", "rfc8976-a4": "uri.arpa", "rfc8976-a5": "root-servers.net"}
    paths = [test_data / "all-types.zone", *(test_data / "rfc-examples").glob("*.zone")]
    assert len(paths) > 10
    for path in paths:
        origin = name_from_text(origins.get(path.name.partition(".")[0], "example"))
        found = list(read_zone(path, origin))
        assert len(found) > 3 and records(tmp_path, "\n".join(map(to_line, found)), origin) == found
