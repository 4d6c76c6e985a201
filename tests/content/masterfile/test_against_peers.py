"""The same text gives the same bytes here as in the servers that read it."""

import re
import struct
import subprocess

import pytest

from secondaryd.content.masterfile.read import read_zone
from secondaryd.content.masterfile.write import to_line
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Record
from secondaryd.wire.rtypes import NAMES
from tests.content.masterfile.files import APEX, ORIGIN, records
from tests.content.masterfile.generated import BY_TYPE, Spellings
from tests.harness.client import transfer
from tests.harness.needs import find, needs
from tests.harness.servers import Bind, Knot, Nsd, Zone

_RAW_HEADER = 24


def compiled_by_bind(path):
    """From BIND's raw format, so that no parser of ours stands between."""
    needs("named-compilezone")
    lenient = [
        "-i",
        "none",
        "-k",
        "ignore",
        "-m",
        "ignore",
        "-M",
        "ignore",
        "-n",
        "ignore",
        "-r",
        "ignore",
        "-S",
        "ignore",
        "-W",
        "ignore",
    ]
    raw = path.with_suffix(".raw")
    done = subprocess.run(
        [find("named-compilezone"), *lenient, "-F", "raw", "-o", raw, "example", path], capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")[:3000]
    reader, found = Reader(raw.read_bytes()[_RAW_HEADER:]), set()
    while reader.remaining():
        rtype, ttl, count = struct.unpack("!6xH2xII", reader.take(18))
        owner = reader.take(reader.u16())
        found |= {Record(owner, rtype, ttl, reader.take(reader.u16())) for _ in range(count)}
    return found


@pytest.mark.parametrize("seed", range(2))
def test_generated_records_of_every_type_agree_with_bind(tmp_path, seed):
    spellings = Spellings(seed)
    lines = [spellings.record(f"{rtype}-{number}", rtype) for rtype in BY_TYPE for number in range(30)]
    ours = records(tmp_path, APEX + "ns A 192.0.2.1\n" + "".join(lines))
    assert len(ours) == len(lines) + 3 and set(ours) == compiled_by_bind(tmp_path / "main.zone")

    written = [to_line(record) for record in ours]
    assert records(tmp_path, "\n".join(written) + "\n") == ours
    assert compiled_by_bind(tmp_path / "main.zone") == set(ours)


def test_every_type_that_bind_knows_is_generated():
    needs("named-rrchecker")
    known = set(subprocess.check_output([find("named-rrchecker"), "-T"], text=True).split())
    assert known <= set(NAMES.values())
    assert known - BY_TYPE.keys() == {"SOA", "MD", "MF"}  # BIND refuses the last two in a zone.


EXCLUSIVE = {
    Bind: [
        '"a b" CLASS01 TYPE001 192.0.2.1',
        "b PTR Café._ipp._tcp",
        'c TXT a\1b "a\\\nb" \u201cx\u201d caf\udce9 a\xa0b',
        "d RRSIG 1 13 2 3600 21100101000000 20200229235960 7 @ AQID",
        "other. SOA a b 1 2 3 4 5",
    ],
    Nsd: [
        'a "60" "IN" "A" "192.0.2.1"',
        'b SVCB +1 . "alpn=h2" echconfig=AQID',
        'c TXT "a\nb"',
        "d DS 1 13 2 abcd",
        'e NSEC3PARAM "1" 0 0 "-"',
        "f LOC 1 60 60 s 1 60 60 e 0",
        "g URI 1 2 https://example/",
    ],
    Knot: [f'a TXT "{"x" * 600}" b', "b DNSKEY 256 3 8 AQ== AQ==", 'c CAA 0 is-sue "a"', 'd TXT ( "a\nb" )'],
}


def nsd_version():
    needs("nsd")
    said = subprocess.run([find("nsd"), "-v"], capture_output=True, text=True, check=False)
    return tuple(map(int, re.search(r"version (\d+)\.(\d+)", said.stdout + said.stderr).groups()))


@pytest.mark.parametrize("server", EXCLUSIVE)
def test_spellings_that_only_some_servers_read(tmp_path, server):
    if server is Nsd and nsd_version() >= (4, 10):
        pytest.skip("these spellings are those of the parser that NSD had before 4.10")
    path = tmp_path / "zone"
    path.write_text(APEX + "ns A 192.0.2.1\n" + "\n".join(EXCLUSIVE[server]) + "\n", "utf-8", "surrogateescape")
    with server(tmp_path / "peer", [Zone("example.", path)]) as peer:
        assert set(transfer(peer.serving().address, "example.")) == {one.to_wire() for one in read_zone(path, ORIGIN)}
