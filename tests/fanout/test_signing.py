import subprocess
from pathlib import Path

import dns.dnssec
import dns.dnssecalgs
import dns.name
import dns.rdata
import dns.rrset
import dns.zonefile
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519

from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.signing import Signer
from secondaryd.guarded import read_guarded
from secondaryd.wire.constants import CLASS_NONE, MX, RRSIG, SOA, A
from secondaryd.wire.expire import build
from secondaryd.wire.message import Message
from secondaryd.wire.record import Record
from tests.harness.needs import needs

ZONE, WWW = b"\x07example\0", b"\x03WWW\x07example\0"
SOA_RECORD = Record(ZONE, SOA, 0, dns.rdata.from_text("IN", "SOA", "NS.example. Me.example. 65 1 2 3 4").to_wire())


def pem(path, key, password=None):
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    path.write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock))
    return path


def assert_valid(records, dnskey):
    """By dnspython's reckoning."""
    data, *signatures = records
    origin, owner = dns.name.from_text("example."), dns.name.from_wire(data.owner, 0)[0]
    rdata = dns.rdata.from_wire(data.rclass, data.rtype, data.rdata, 0, len(data.rdata))
    rrsigs = [dns.rdata.from_wire(one.rclass, RRSIG, one.rdata, 0, len(one.rdata)) for one in signatures]
    keys = {origin: dns.rrset.from_rdata(origin, 0, dnskey)}
    dns.dnssec.validate(dns.rrset.from_rdata(owner, 0, rdata), dns.rrset.from_rdata(owner, 0, *rrsigs), keys)
    return rrsigs[0]


def assert_signs(path, dnskey):
    message = Message.from_wire(Signer(path, ZONE).sign(build(WWW, MX, soa=SOA_RECORD)).to_wire())
    synthetic, soa = assert_valid(message.answer, dnskey), assert_valid(message.additional, dnskey)
    assert {record.rclass for record in message.answer} == {CLASS_NONE}
    assert (synthetic.original_ttl, synthetic.labels, synthetic.expiration - synthetic.inception) == (0, 2, 600)
    assert soa.original_ttl > 0  # Or it would be good for expiring the SOA.


@pytest.mark.parametrize(
    "algorithm", ["RSASHA256", "RSASHA512", "ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519", "ED448"]
)
def test_keys_from_dnssec_keygen_sign(tmp_path, algorithm):
    needs("dnssec-keygen")
    command = ["dnssec-keygen", "-q", "-f", "KSK", "-a", algorithm, *["-b", "1024"] * ("RSA" in algorithm), "example."]
    stem = subprocess.check_output(command, cwd=tmp_path, text=True, stderr=subprocess.DEVNULL).strip()
    (published,) = dns.zonefile.read_rrsets((tmp_path / f"{stem}.key").read_text(), rdclass=None, default_ttl=0)
    assert_signs(tmp_path / f"{stem}.private", published[0])


@pytest.mark.parametrize("flags", [256, 257])
@pytest.mark.parametrize(
    ("algorithm", "generate"),
    [
        (8, lambda: rsa.generate_private_key(65537, 1024)),
        (13, lambda: ec.generate_private_key(ec.SECP256R1())),
        (15, ed25519.Ed25519PrivateKey.generate),
    ],
)
def test_a_pem_key_signs_whatever_flags_it_is_published_with(tmp_path, algorithm, generate, flags):
    key = generate()
    assert_signs(pem(tmp_path / "zone.pem", key), dns.dnssec.make_dnskey(key.public_key(), algorithm, flags))


def test_a_key_that_was_read_as_root_signs_once_its_folder_is_closed(tmp_path, monkeypatch):
    def denied(*_, **__):
        raise PermissionError

    key = ed25519.Ed25519PrivateKey.generate()
    read_guarded(path := pem(tmp_path / "zone.pem", key), Path.read_bytes)
    with monkeypatch.context() as closed:
        closed.setattr(Path, "open", denied)
        closed.setattr("os.stat", denied)
        signer = Signer(path, ZONE)
    assert_valid(signer.sign(build(WWW, A, soa=SOA_RECORD)).answer, dns.dnssec.make_dnskey(key.public_key(), 15))


def test_no_two_messages_sign_the_same_data(tmp_path):
    signer = Signer(pem(tmp_path / "zone.pem", ed25519.Ed25519PrivateKey.generate()), ZONE, now=lambda: 1000)
    assert len({signer.sign(build(WWW, A, soa=SOA_RECORD)).answer[1] for _ in range(20)}) == 20


def test_unusable_keys_are_explained_and_not_quoted(tmp_path):
    (tmp_path / "text").write_text("hello")
    (tmp_path / "cut").write_text("Private-key-format: v1.3\nAlgorithm: 15\nPrivateKey: c2VjcmV0\n")
    (tmp_path / "dsa").write_text("Private-key-format: v1.3\nAlgorithm: 3 (DSA)\n")
    pem(tmp_path / "locked", ed25519.Ed25519PrivateKey.generate(), b"password")
    pem(tmp_path / "x25519", x25519.X25519PrivateKey.generate())
    complaints = {
        "absent": "no such file",
        "text": "neither PEM nor",
        "cut": "damaged",
        "dsa": "algorithm 3 is not supported",
        "locked": "has a password",
        "x25519": "no algorithm for this kind of key",
    }
    for name, complaint in complaints.items():
        with pytest.raises(SecondarydError, match=f"{name}: .*{complaint}") as caught:
            Signer(tmp_path / name, ZONE)
        assert "c2VjcmV0" not in str(caught.value)
