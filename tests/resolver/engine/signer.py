"""Signed zones for tests. The signatures and hashes are dnspython's, so that they check our own."""

import functools
import hashlib

import dns.dnssec
import dns.name
import dns.rdata
import dns.rdatatype
import dns.rrset
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from secondaryd.wire.constants import DNSKEY, DS, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, SOA
from secondaryd.wire.name import ancestors, sort_key
from secondaryd.wire.record import Record, Soa
from secondaryd.wire.text import name_from_text, name_to_text

WALL = 1_800_000_000
DAY = 86400


@functools.cache
def _private(algorithm, label):
    if algorithm == 15:
        return ed25519.Ed25519PrivateKey.from_private_bytes(hashlib.sha256(label.encode()).digest())
    if algorithm == 16:
        return ed448.Ed448PrivateKey.generate()
    if algorithm in (13, 14):
        return ec.generate_private_key(ec.SECP256R1() if algorithm == 13 else ec.SECP384R1())
    return rsa.generate_private_key(65537, 1024)


@functools.cache
def _signature(zone, algorithm, label, validity, records):
    private, first = _private(algorithm, label), records[0]
    rdatas = [dns.rdata.from_wire("IN", r.rtype, r.rdata, 0, len(r.rdata)) for r in records]
    rrset = dns.rrset.from_rdata_list(name_to_text(first.owner), first.ttl, rdatas)
    dnskey = dns.dnssec.make_dnskey(private.public_key(), algorithm, 257)
    signer, policy = dns.name.from_text(zone), dns.dnssec.allow_all_policy
    rrsig = dns.dnssec.sign(rrset, private, signer, dnskey, *validity, policy=policy)
    return Record(first.owner, RRSIG, first.ttl, rrsig.to_wire())


@functools.cache
def _rdata(rtype, text):
    return dns.rdata.from_text("IN", rtype, text).to_wire()


class Signer:
    """One key signs everything. `denial` is "nsec", "nsec3" or "opt-out"."""

    def __init__(self, zone, denial="nsec", *, algorithm=15, label="", iterations=0, denial_ttl=None, validity=None):
        self.zone, self.origin, self.denial = zone, name_from_text(zone), denial
        self.algorithm, self.label, self.iterations, self.denial_ttl = algorithm, zone + label, iterations, denial_ttl
        self.validity = validity or (WALL - DAY, WALL + 30 * DAY)
        self._dnskey = dns.dnssec.make_dnskey(_private(algorithm, self.label).public_key(), algorithm, 257)
        self.key = Record(self.origin, DNSKEY, 3600, self._dnskey.to_wire())

    def ds_text(self, digest="SHA256"):
        return dns.dnssec.make_ds(self.zone, self._dnskey, digest, policy=dns.dnssec.allow_all_policy).to_text()

    @property
    def ds(self):
        return Record(self.origin, DS, 3600, _rdata(DS, self.ds_text()))

    def signature(self, records):
        return _signature(self.zone, self.algorithm, self.label, self.validity, tuple(records))

    def sign(self, records):
        records = [*records, self.key]
        if self.denial != "nsec":
            records.append(Record(self.origin, NSEC3PARAM, 0, _rdata(NSEC3PARAM, f"1 0 {self.iterations} ab")))
        cuts = {r.owner for r in records if r.rtype == NS and r.owner != self.origin}
        own = [
            r
            for r in records
            if cuts.isdisjoint(ancestors(r.owner)[1:]) and (r.owner not in cuts or r.rtype in (NS, DS))
        ]
        types = {}
        for record in own:
            types.setdefault(record.owner, set()).add(record.rtype)
        soa = next(r for r in records if r.rtype == SOA)
        ttl = self.denial_ttl or min(soa.ttl, Soa.from_rdata(soa.rdata).minimum)
        chain = list(self._nsec(types, ttl) if self.denial == "nsec" else self._nsec3(types, ttl))
        rrsets = {}
        for record in own + chain:
            if record.rtype != NS or record.owner not in cuts:
                rrsets.setdefault((record.owner, record.rtype), []).append(record)
        return records + chain + [self.signature(rrset) for rrset in rrsets.values()]

    def _nsec(self, types, ttl):
        names = sorted(types, key=sort_key)
        for name, following in zip(names, names[1:] + names[:1], strict=True):
            yield Record(
                name, NSEC, ttl, _rdata(NSEC, f"{name_to_text(following)} {_listed(types[name] | {NSEC, RRSIG})}")
            )

    def _nsec3(self, types, ttl):
        opt_out = self.denial == "opt-out"
        listed = [name for name in types if not (opt_out and types[name] == {NS})]
        names = {above for name in listed for above in ancestors(name) if len(above) >= len(self.origin)}
        hashes = sorted((dns.dnssec.nsec3_hash(name_to_text(n), "ab", self.iterations, 1).lower(), n) for n in names)
        for (hashed, name), (following, _) in zip(hashes, hashes[1:] + hashes[:1], strict=True):
            present = types.get(name, set())
            present = present | {RRSIG} if present - {NS} else present
            rdata = _rdata(NSEC3, f"1 {opt_out:d} {self.iterations} ab {following} {_listed(present)}")
            yield Record(name_from_text(hashed, self.origin), NSEC3, ttl, rdata)


def _listed(types):
    return " ".join(dns.rdatatype.to_text(rtype) for rtype in sorted(types))
