import lzma
import tarfile

import dns.zone
import pytest

from secondaryd.content.errors import VerificationError
from secondaryd.content.masterfile.read import read_zone
from secondaryd.content.verify import signatures, zonemd
from secondaryd.errors import SecondarydError
from secondaryd.wire.constants import ZONEMD
from secondaryd.wire.name import ROOT
from secondaryd.wire.text import name_from_text
from tests.content.masterfile.files import APEX, ORIGIN, in_order, records

TEXT = APEX + "NS A 192.0.2.1\nsub NS NS\nhid.sub TXT x\n* MX 1 Mail\nin ZONEMD 1 1 240 000000000000000000000000\n"
NOVEMBER_2025 = 1761955200


def digest(algorithm=1):
    """By dnspython."""
    return f"@ ZONEMD {dns.zone.from_text(TEXT, 'example.', relativize=False).compute_digest(algorithm)}\n"


@pytest.fixture
def fault(tmp_path):
    def run(text, required=True):
        try:
            return zonemd.verify(ORIGIN, in_order(records(tmp_path, text)), required)
        except VerificationError as error:
            return str(error)

    return run


@pytest.mark.parametrize("algorithm", [1, 2])
def test_a_digest_holds_whatever_the_letter_case_and_repeats(fault, algorithm):
    assert fault(TEXT.replace("Mail", "mAIL") + "ns A 192.0.2.1\n" + digest(algorithm)) is None


def test_one_good_digest_is_enough(fault):
    assert fault(TEXT + digest(1) + f"@ ZONEMD 1 1 2 {'00' * 64}\n@ ZONEMD 1 9 1 00") is None


@pytest.mark.parametrize(("old", "new"), [("TXT x", "TXT X"), ("* MX", "* 5 MX"), ("in ZONEMD 1", "in ZONEMD 2")])
def test_any_change_is_noticed(fault, old, new):
    assert "does not match" in fault(TEXT.replace(old, new) + digest(), required=False)


def test_digests_that_cannot_count(fault):
    assert "for serial 2, not 1" in fault(TEXT + digest().replace("ZONEMD 1", "ZONEMD 2"))
    assert "47 bytes, not 48" in fault(TEXT + digest()[:-3])
    assert "same scheme and hash" in fault(TEXT + digest() + f"@ ZONEMD 1 1 1 {'00' * 48}")


@pytest.mark.parametrize("extra", ["", "@ ZONEMD 1 1 99 00", "@ ZONEMD \\# 0"])
def test_with_nothing_to_verify_it_fails_only_if_required(fault, extra):
    assert fault(TEXT + extra, required=False) is None and "is required" in fault(TEXT + extra)


def test_a_digest_that_was_stripped_is_missed(fault):
    assert "NSEC record lists one" in fault(TEXT + "@ NSEC ns SOA ZONEMD", required=False)


def test_the_public_cases(test_data, tmp_path):
    with tarfile.open(test_data / "zonemd-cases.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected, found = {}, {}
    for config in tmp_path.glob("*/*/config"):
        case = dict(line.split("=") for line in config.read_text().split())
        origin, name = name_from_text(case["origin"]), config.parent.name
        expected[name], found[name] = case["expected_result"], "success"
        try:
            zonemd.verify(origin, in_order(read_zone(config.parent / case["zonefile"], origin)), True)
        except SecondarydError:
            found[name] = "failure"
    assert len(found) == 36 and found == expected


@pytest.mark.parametrize("serial", [2025103001, 2025103100])
def test_the_root_zone(test_data, tmp_path, serial):
    root = records(tmp_path, lzma.decompress((test_data / f"root-{serial}.zone.xz").read_bytes()), ROOT)
    zonemd.verify(ROOT, in_order(root), True)
    signatures.verify(ROOT, in_order(root), NOVEMBER_2025, [test_data / "root-anchors.ds"])
    forged = [one._replace(rdata=one.rdata[:-1] + b"x") if one.covers == ZONEMD else one for one in root]
    with pytest.raises(VerificationError, match=r"ZONEMD: the signature by key .* does not verify"):
        zonemd.verify(ROOT, in_order(forged), True)
