"""Small random zones, signed with a stand-in for cryptography so that thousands can be tried."""

import hashlib
import struct

from secondaryd.content.masterfile.fields import BITMAP
from secondaryd.content.verify.chains import Nsec3Parameters
from secondaryd.content.verify.rrsets import owners
from secondaryd.wire.constants import DNAME, DNSKEY, DS, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, SOA, TXT, A
from secondaryd.wire.dnssec import Rrsig, key_tag, signed_labels
from secondaryd.wire.name import ancestors, sort_key
from secondaryd.wire.record import Record
from tests.content.masterfile.files import ORIGIN, in_order

KEY = b"\1\1\3\15key"
PARAMETERS = b"\1\0\0\0\0"
FAR = 4_000_000_000 - (1 << 30)


def verifies(algorithm, key, signature, data):
    return signature == hashlib.md5(data).digest()


def soa(serial):
    return Record(ORIGIN, SOA, 60, b"\0\0" + struct.pack("!5I", serial, 3600, 600, 1 << 24, 60))


def apex(kind):
    records = {Record(ORIGIN, NS, 60, b"\0"), Record(ORIGIN, DNSKEY, 60, KEY)}
    return records | ({Record(ORIGIN, NSEC3PARAM, 60, PARAMETERS)} if kind != "nsec" else set())


def random_record(rng):
    name = b"".join(b"\1" + rng.choice([b"a", b"b", b"*"]) for _ in range(rng.randint(1, 3))) + ORIGIN
    return Record(name, rng.choice([A, TXT, NS, NS, NS, DS, DNAME]), 60, rng.choice([b"\0", b"\1x\0"]))


def bitmap(types):
    return BITMAP.parse([f"TYPE{rtype}" for rtype in types], b"")


def chained(content, kind, chance=lambda name: True):
    """With its denial chain. Under opt-out, `chance` says which insecure delegations are left out of it."""
    listed = [one for one in owners(ORIGIN, in_order(content)) if one.listed_types()]
    if kind == "nsec":
        return content | {
            Record(one.name, NSEC, 60, following.name + bitmap(one.listed_types() | {NSEC, RRSIG}))
            for one, following in zip(listed, listed[1:] + listed[:1], strict=True)
        }
    kept = [one for one in listed if not (kind == "opt-out" and one.listed_types() == {NS} and chance(one.name))]
    types = {above: frozenset() for one in kept for above in ancestors(one.name)[:-1]}
    types |= {one.name: one.listed_types() for one in listed if one.name in types}
    parameters = Nsec3Parameters(ORIGIN, PARAMETERS)
    names = sorted(types, key=parameters.hashing.of)
    head = bytes([1, kind == "opt-out", 0, 0, 0, 20])
    return content | {
        Record(parameters.hashed_name(name), NSEC3, 60, head + parameters.hashing.of(following) + bitmap(types[name]))
        for name, following in zip(names, names[1:] + names[:1], strict=True)
    }


def signed(records, until=lambda name: FAR):
    signatures = set()
    for owner in owners(ORIGIN, in_order(records)):
        for rtype in owner.signed_types():
            rrsig = Rrsig(rtype, 13, signed_labels(owner.name), 60, until(owner.name), 10**9, key_tag(KEY), ORIGIN, b"")
            digest = hashlib.md5(rrsig.signed_data(owner.name, owner.rdatas(rtype))).digest()
            signatures.add(Record(owner.name, RRSIG, 60, rrsig.head() + digest))
    return records | signatures


def listed(records):
    return sorted(records, key=lambda record: (sort_key(record.owner), record))
