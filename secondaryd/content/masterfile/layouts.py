"""The fields of each type of record, in the order of its text form."""

from typing import NamedTuple

from secondaryd.content.masterfile import fields as f
from secondaryd.content.masterfile import irregular, location, svcb
from secondaryd.wire.rtypes import NUMBERS


class Layout(NamedTuple):
    """`usage` is for error messages."""

    usage: str
    fields: tuple[f.Field, ...]
    tail: f.Tail | None = None


_NSEC3 = f.NSEC3_HASH, f.U8, f.U16, f.SALT
_BY_NAMES = {
    "A": Layout("ADDRESS", (f.IPV4,)),
    "NS MD MF CNAME MB MG MR PTR NSAP-PTR DNAME": Layout("NAME", (f.NAME,)),
    "SOA": Layout("SERVER MAILBOX SERIAL REFRESH RETRY EXPIRE MINIMUM", (f.NAME, f.NAME, f.U32, *[f.PERIOD] * 4)),
    "WKS": Layout("ADDRESS PROTOCOL SERVICES", (f.IPV4,), f.Tail(irregular.wks)),
    "HINFO": Layout("CPU OS", (f.STRING, f.STRING)),
    "MINFO RP": Layout("MAILBOX NAME", (f.NAME, f.NAME)),
    "MX AFSDB RT KX LP": Layout("PREFERENCE NAME", (f.U16, f.NAME)),
    "TXT SPF NINFO AVC RESINFO WALLET CLA": Layout("TEXT", (), f.STRINGS),
    "X25": Layout("ADDRESS", (f.STRING,)),
    "ISDN": Layout("ADDRESS [SUBADDRESS]", (), irregular.ISDN),
    "NSAP": Layout("0xHEX", (), f.Tail(irregular.nsap, lambda data: f"0x{data.hex()}")),
    "SIG RRSIG": Layout(
        "TYPE ALGORITHM LABELS TTL EXPIRATION INCEPTION KEY-TAG SIGNER SIGNATURE",
        (f.TYPE, f.ALGORITHM, f.U8, f.PERIOD, f.TIMESTAMP, f.TIMESTAMP, f.U16, f.NAME),
        f.BASE64,
    ),
    "KEY DNSKEY CDNSKEY RKEY": Layout(
        "FLAGS PROTOCOL ALGORITHM KEY", (f.KEY_FLAGS, f.KEY_PROTOCOL, f.ALGORITHM), f.OPTIONAL_BASE64
    ),
    "PX": Layout("PREFERENCE MAP822 MAPX400", (f.U16, f.NAME, f.NAME)),
    "GPOS": Layout("LONGITUDE LATITUDE ALTITUDE", (f.STRING,) * 3),
    "AAAA": Layout("ADDRESS", (f.IPV6,)),
    "LOC": Layout(location.USAGE, (), f.Tail(location.parse)),
    "NXT": Layout("NEXT-NAME TYPES", (f.NAME,), f.Tail(irregular.nxt_types, irregular.show_nxt_types, True)),
    "EID NIMLOC": Layout("HEX", (), f.HEX),
    "SRV": Layout("PRIORITY WEIGHT PORT TARGET", (f.U16, f.U16, f.U16, f.NAME)),
    "ATMA": Layout("ADDRESS", (), f.Tail(irregular.atma, irregular.show_atma)),
    "NAPTR": Layout("ORDER PREFERENCE FLAGS SERVICES REGEXP REPLACEMENT", (f.U16, f.U16, *[f.STRING] * 3, f.NAME)),
    "CERT": Layout("TYPE KEY-TAG ALGORITHM CERTIFICATE", (f.CERTIFICATE_TYPE, f.U16, f.ALGORITHM), f.BASE64),
    "A6": Layout("PREFIX-LENGTH [ADDRESS] [NAME]", (), f.Tail(irregular.a6, irregular.show_a6)),
    "SINK": Layout("MEANING CODING SUBCODING DATA", (f.U8, f.U8, f.U8), f.OPTIONAL_BASE64),
    "APL": Layout("PREFIXES", (), f.Tail(irregular.apl, may_be_empty=True)),
    "DS CDS TA DLV": Layout("KEY-TAG ALGORITHM DIGEST-TYPE DIGEST", (f.U16, f.ALGORITHM, f.DIGEST_TYPE), f.DIGEST),
    "SSHFP": Layout("ALGORITHM TYPE FINGERPRINT", (f.U8, f.U8), f.HEX._replace(may_be_empty=True)),
    "IPSECKEY": Layout("PRECEDENCE GATEWAY-TYPE ALGORITHM GATEWAY KEY", (f.U8,), f.Tail(irregular.ipseckey)),
    "NSEC": Layout("NEXT-NAME TYPES", (f.NAME,), f.BITMAP),
    "DHCID OPENPGPKEY HHIT BRID": Layout("BASE64", (), f.BASE64),
    "NSEC3": Layout("HASH FLAGS ITERATIONS SALT NEXT-HASH TYPES", (*_NSEC3, f.HASH), f.BITMAP),
    "NSEC3PARAM": Layout("HASH FLAGS ITERATIONS SALT", _NSEC3),
    "TLSA SMIMEA": Layout("USAGE SELECTOR MATCHING-TYPE DATA", (f.U8, f.U8, f.U8), f.HEX),
    "HIP": Layout("ALGORITHM HIT KEY [SERVERS]", (), f.Tail(irregular.hip)),
    "TALINK": Layout("PREVIOUS NEXT", (f.NAME, f.NAME)),
    "CSYNC": Layout("SERIAL FLAGS TYPES", (f.U32, f.U16), f.BITMAP),
    "ZONEMD": Layout("SERIAL SCHEME HASH DIGEST", (f.U32, f.U8, f.U8), f.HEX),
    "SVCB HTTPS": Layout("PRIORITY TARGET PARAMETERS", (f.U16, f.NAME), svcb.PARAMETERS),
    "DSYNC": Layout("TYPE SCHEME PORT TARGET", (f.TYPE, f.DSYNC_SCHEME, f.U16, f.NAME)),
    "NID L64": Layout("PREFERENCE LOCATOR", (f.U16, f.LOCATOR)),
    "L32": Layout("PREFERENCE ADDRESS", (f.U16, f.IPV4)),
    "EUI48": Layout("ADDRESS", (f.EUI48,)),
    "EUI64": Layout("ADDRESS", (f.EUI64,)),
    "URI": Layout("PRIORITY WEIGHT TARGET", (f.U16, f.U16), f.LAST_STRING),
    "CAA": Layout("FLAGS TAG VALUE", (f.U8, f.TAG), f.LAST_STRING),
    "DOA": Layout(
        "ENTERPRISE TYPE LOCATION MEDIA-TYPE DATA",
        (f.U32, f.U32, f.U8, f.STRING),
        f.Tail(irregular.doa_data, lambda data: f.base64_text(data) or "-"),
    ),
    "AMTRELAY": Layout("PRECEDENCE DISCOVERY-OPTIONAL TYPE RELAY", (f.U8,), f.Tail(irregular.amtrelay)),
    "IPN": Layout("NUMBER", (f.Field(irregular.ipn, lambda reader: str(int.from_bytes(reader.take(8)))),)),
}
LAYOUTS = {NUMBERS[name]: layout for names, layout in _BY_NAMES.items() for name in names.split()}
