"""The receiver under the DNSSEC profile. Section numbers are the draft's."""

import time

import dns.dnssec
import dns.name
import dns.rrset
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from secondaryd.fanout.drivers.signing import Signer
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import OPTION_SCOPE, Scope, build
from secondaryd.wire.message import Message
from secondaryd.wire.text import type_from_text
from tests.resolver.rig import BY_KEY, SERIAL, ZONE, absolute, expire, option, soa_text, verdict
from tests.store.stores import records_of, wire

BY_PROOF = '[[resolver.expire_senders]]\nzones = ["com"]\ndnssec = true\n'
DONE, BOGUS = ("NOERROR",), ("NOTAUTH", 6)


def signed(rig, rrset, *, start=-60, lifetime=600, signer=ZONE, private=None):
    key, inception = private or rig.authority.private, int(time.time()) + start
    rrsig = dns.dnssec.sign(rrset, key, dns.name.from_text(signer), rig.authority.dnskey, inception, lifetime=lifetime)
    return [rrset, dns.rrset.from_rdata(rrset.name, rrset.ttl, rrsig)]


def synthetic(name="www", ttl=0, rdata="0.0.0.0", rtype="A"):
    return dns.rrset.from_text(absolute(name), ttl, "IN", rtype, rdata)


def soa(serial=SERIAL, zone=ZONE):
    return dns.rrset.from_text(zone, 0, "IN", "SOA", soa_text(serial))


def published(rig, name, rtype):
    zone = rig.authority.zone
    return [zone.find_rrset(absolute(name), rtype), zone.find_rrset(absolute(name), "RRSIG", rtype)]


def renamed(rrsets, name):
    return [dns.rrset.from_rdata_list(absolute(name), rrset.ttl, list(rrset)) for rrset in rrsets]


def message(rig, answer=None, additional=None, question="www A", key=None, **options):
    request = expire(question, key=key, **options)
    request.answer = signed(rig, synthetic()) if answer is None else answer
    request.additional = signed(rig, soa()) if additional is None else additional
    return request


@pytest.fixture
async def rig(start):
    rig = await start(BY_PROOF, signed=True)
    await rig.warm("www A", "@ A")
    return rig


async def test_example_12_1_freshly_signed(rig):
    assert verdict(await rig.send(message(rig, signed(rig, synthetic("@")), question="@ A", edns=False))) == DONE
    assert not await rig.holds("@ A")
    assert await rig.holds("www A")
    assert SOA not in {question.rtype for question in rig.authority.asked}


async def test_the_keys_are_fetched_if_need_be(start):
    rig = await start(BY_PROOF, signed=True)
    assert verdict(await rig.send(message(rig))) == DONE


@pytest.mark.parametrize("question", ["www A", "mail MX", "@ SOA", "alias CNAME", "www TYPE999"])
async def test_what_we_sign_we_accept(rig, tmp_path, question):
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (tmp_path / "zone.pem").write_bytes(rig.authority.private.private_bytes(*formats))
    (name, rtype), (record,) = question.split(), records_of(ZONE, f"@ SOA {soa_text(SERIAL)}")
    request = build(absolute(name).to_wire(), type_from_text(rtype), soa=record)
    await rig.warm(question)
    reply = await rig.send_wire(Signer(tmp_path / "zone.pem", wire(ZONE)).sign(request).to_wire())
    assert Message.from_wire(reply).rcode == 0
    assert not await rig.holds(question)


STRANGER = ed25519.Ed25519PrivateKey.generate()
FLAWS = {
    "published records": lambda rig: message(rig, published(rig, "www", "A"), published(rig, "@", "SOA")),
    "published records with TTL 0": lambda rig: message(rig, [zeroed(one) for one in published(rig, "www", "A")]),
    "an original TTL": lambda rig: message(rig, signed(rig, synthetic(ttl=1))),
    "a long lifetime": lambda rig: message(rig, signed(rig, synthetic(), lifetime=901)),
    "a wildcard's signature": lambda rig: message(rig, renamed(signed(rig, synthetic("*")), "www")),
    "4.4 no RRSIG": lambda rig: message(rig, [synthetic()]),
    "4.4 no RRset": lambda rig: message(rig, signed(rig, synthetic())[1:]),
    "4.4 another name": lambda rig: message(rig, signed(rig, synthetic("other"))),
    "4.4 another type": lambda rig: message(rig, signed(rig, synthetic(rtype="TXT"))),
    "4.5 no SOA": lambda rig: message(rig, additional=[]),
    "4.5 an unsigned SOA": lambda rig: message(rig, additional=[soa()]),
    "4.5 an altered serial": lambda rig: message(rig, additional=[soa(SERIAL + 1), signed(rig, soa())[1]]),
    "5.2 altered RDATA": lambda rig: message(rig, [synthetic(rdata="0.0.0.1"), signed(rig, synthetic())[1]]),
    "5.2 a moved signature": lambda rig: message(rig, renamed(signed(rig, synthetic("other")), "www")),
    "5.2 a stranger's key": lambda rig: message(rig, signed(rig, synthetic(), private=STRANGER)),
    "5.2 a stranger's SOA": lambda rig: message(rig, additional=signed(rig, soa(), private=STRANGER)),
    "5.2 another signer": lambda rig: message(rig, signed(rig, synthetic(), signer="com.")),
    "5.2 a signer without keys": lambda rig: message(
        rig, signed(rig, synthetic(), signer="com."), signed(rig, soa(zone="com."), signer="com.")
    ),
    "5.2 expired": lambda rig: message(rig, signed(rig, synthetic(), start=-610)),
    "5.2 not yet valid": lambda rig: message(rig, signed(rig, synthetic(), start=7200)),
    "5.2 an expired SOA": lambda rig: message(rig, additional=signed(rig, soa(), start=-7200)),
}


def zeroed(rrset):
    return dns.rrset.from_rdata_list(rrset.name, 0, list(rrset))


@pytest.mark.parametrize("flaw", FLAWS)
async def test_any_flaw_deletes_nothing(rig, flaw):
    assert verdict(await rig.send(FLAWS[flaw](rig))) == BOGUS
    assert await rig.holds("www A")


async def test_5_2_a_key_that_is_not_validated_proves_nothing(rig):
    rig.reconfigure(f'negative_trust_anchors = ["{ZONE}"]\n{BY_PROOF}')
    assert verdict(await rig.send(message(rig))) == BOGUS


@pytest.mark.parametrize("senders", [BY_KEY, BY_PROOF.replace('"com"', '"org"'), f'{BY_PROOF}key = "spare"'])
async def test_a_proof_counts_only_where_it_is_allowed(rig, senders):
    rig.reconfigure(senders)
    assert verdict(await rig.send(message(rig)))[0] == "NOTAUTH"
    assert await rig.holds("www A")


async def test_5_1_either_profile_will_do(rig):
    rig.reconfigure(BY_PROOF + BY_KEY)
    assert verdict(await rig.send(message(rig))) == DONE
    assert verdict(await rig.send(expire("www A"))) == DONE


async def test_4_4_the_records_own_ttl_and_rdata_are_ignored(rig):
    rrset, rrsig = signed(rig, synthetic(rdata="203.0.113.9"))
    rrset.ttl = 1234
    assert verdict(await rig.send(message(rig, [rrset, rrsig], published(rig, "@", "SOA")))) == DONE
    assert "203.0.113.9" not in str(await rig.ask("www A"))


async def test_4_5_the_serial_protects_from_replay(rig):
    await rig.warm("@ SOA")
    assert verdict(await rig.send(message(rig, additional=signed(rig, soa(SERIAL - 1))))) == ("NOTAUTH", 3)
    assert await rig.holds("www A")


async def test_5_4_a_repeat_deletes_nothing_even_with_a_later_published_soa(rig):
    first = message(rig)
    await rig.send(first)
    await rig.authority.publish(serial=SERIAL + 1)
    await rig.warm("www A")
    for repeat in message(rig, first.answer, first.additional), message(rig, first.answer, published(rig, "@", "SOA")):
        assert verdict(await rig.send(repeat)) == DONE
        assert await rig.holds("www A")
    await rig.send(message(rig, first.answer, signed(rig, soa(SERIAL + 2))))
    assert not await rig.holds("www A")


async def test_the_scope_option_does_not_count(rig):
    reply = await rig.send(message(rig, signed(rig, synthetic("@")), question="@ A", scope=Scope.SUBTREE))
    assert (verdict(reply), option(reply, OPTION_SCOPE)) == (DONE, None)
    assert await rig.holds("www A")
