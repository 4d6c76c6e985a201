"""Sound zones and messages, for the fuzzers to start from."""

from functools import cache

import dns.edns
import dns.message

from secondaryd.wire.constants import AA, HEADER_SIZE, OPTION_EXPIRE, QR, SOA
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.name import is_within
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.tsig import Key
from tests.resolver.engine.signer import Signer
from tests.store.stores import records_of, wire

ZONE = "example."
ORIGIN = wire(ZONE)
KEY = Key(b"\3key\0", "hmac-sha256", bytes(32))
BODY = f"""
@ NS ns
@ MX 10 mail
@ MX 20 Mail
ns A 192.0.2.1
mail AAAA 2001:db8::1
www A 192.0.2.2
www A 192.0.2.5
alias CNAME www
loop CNAME loop
*.wild TXT "any"
*.turn CNAME alias
tree DNAME branch
leaf.branch A 192.0.2.3
_sip._tcp SRV 1 2 5060 www
child NS ns.child
child DS 1 13 2 {"ab" * 32}
ns.child A 192.0.2.4
open NS ns
big TXT {" ".join(["x" * 200] * 3)}
"""
QUESTIONS = [
    *["@ SOA", "@ ANY", "@ MX", "@ DNSKEY", "WwW A", "www TXT", "none A", "alias A", "loop A", "a.b.wild TXT"],
    *["a.wild A", "a.turn A", "leaf.tree A", "branch A", "_sip._tcp SRV", "a.child A", "child DS", "open DS"],
    "big TXT",
]
MANY_TYPES = r"""
a 1h30m IN A 192.0.2.1
  AAAA ::ffff:192.0.2.1
  HINFO "PC" "a \"b\" \010"
  MINFO \# 2 0000
  RP a b
  AFSDB 1 a
  PX 1 a b
  LOC 60 9 0.000 N 24 39 0.000 E 10.00m 20m 2000m 20m
  NAPTR 100 10 "u" "sip" "!^.*$!sip:a@example!" .
  CERT PKIX 1 RSASHA256 AAAA
  APL 1:192.0.2.0/24 !2:2001:db8::/32
  SSHFP 1 9 aa11
  IPSECKEY 10 1 2 192.0.2.1 AQID
  TLSA 3 1 0 abcd
  CAA 0 issue "ca.example"
  URI 1 2 "https://example/"
  EUI48 00-00-5e-00-53-2a
  CSYNC 1 3 A NS
  HTTPS 1 . alpn=h2,h3 port=443 ipv4hint=192.0.2.1 ipv6hint=2001:db8::1 mandatory=alpn key65000="x"
  SVCB 0 b
  TYPE999 \# 2 abcd
  DNSKEY 257 3 13 ( AQID
     BAUG )
  RRSIG A 13 2 60 20300101000000 1700000000 1 example. AQID
  NSEC b A RRSIG TYPE999
  NSEC3 1 0 0 ab 0123456789abcdefghijklmnopqrstuv A
  NSEC3PARAM 1 0 0 -
  ZONEMD 1 1 9 000102030405060708090a0b
"""
CATALOG = 'version TXT "2"\na.zones PTR one.\ngroup.a.zones TXT "g" "h"\ncoo.a.zones PTR other.\nb.zones PTR two.\n'


def soa_line(serial=1):
    return f"@ SOA ns admin {serial} 3600 600 604800 300\n"


@cache
def zone(body=BODY, serial=1, origin=ZONE):
    return records_of(origin, soa_line(serial) + body)


@cache
def signed_zone(origin, denial, body=BODY, serial=1):
    return Signer(origin, denial).sign(zone(body, serial, origin))


def response(*records, rtype=None, options=((OPTION_EXPIRE, b"\0\1\0\0"),)):
    """From the zone's primary. With `rtype`, it has a question."""
    question = Question(ORIGIN, rtype) if rtype else None
    return Message(flags=QR | AA, question=question, answer=list(records), edns=Edns(options=options)).to_wire()


def can_be_signed(packet):
    return len(packet) >= HEADER_SIZE and packet[10:12] != b"\xff\xff"


def query(question, *options, origin=ZONE, **details):
    name, rtype = question.split()
    options = [dns.edns.GenericOption(*option) for option in options]
    name = origin if name == "@" else f"{name}.{origin}"
    return dns.message.make_query(name, rtype, id=7, options=options or None, **details).to_wire()


def records_in(pieces):
    """One record in wire format from each piece. All after the length field is RDATA, whatever the length says."""
    found = []
    for piece in pieces:
        reader = Reader(piece)
        try:
            owner, rtype, _, ttl, _ = reader.name(), reader.u16(), reader.u16(), reader.u32(), reader.u16()
        except Malformed:
            continue
        found.append(Record(owner, rtype, ttl, piece[reader.at :]))
    return found


def reads_back(record):
    """Whether a transfer could have brought it. The names in its data are then whole, and have no pointers."""
    try:
        return Reader(record.to_wire()).record() == record
    except Malformed:
        return False


def zone_data(pieces, origin=ORIGIN):
    """Of `records_in`, those that a store would take besides the SOA."""
    records = [one for one in records_in(pieces) if one.rtype != SOA and not is_meta(one.rtype)]
    return [one for one in records if is_within(one.owner, origin) and reads_back(one)]
