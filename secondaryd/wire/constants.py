"""Numbers from the IANA DNS registries, and those that the RFCs fix or recommend."""

from typing import Final

HEADER_SIZE: Final = 12
MAX_MESSAGE: Final = 65535
MAX_TTL: Final = 0x7FFFFFFF  # RFC 2181 §8
DEFAULT_PAYLOAD: Final = 1232  # The largest UDP payload that fits the smallest MTU of IPv6
PADDING_BLOCK: Final = 468  # For responses (RFC 8467 §4.1)
TSIG_FUDGE: Final = 300  # Seconds (RFC 8945 §10)

# Header flags
QR: Final = 0x8000
OPCODE_MASK: Final = 0x7800
AA: Final = 0x0400
TC: Final = 0x0200
RD: Final = 0x0100
RA: Final = 0x0080
AD: Final = 0x0020
CD: Final = 0x0010

# EDNS flags
DO: Final = 0x8000

# Opcodes
QUERY: Final = 0
NOTIFY: Final = 4
UPDATE: Final = 5

# Response codes; the last four only in TSIG records
NOERROR: Final = 0
FORMERR: Final = 1
SERVFAIL: Final = 2
NXDOMAIN: Final = 3
NOTIMP: Final = 4
REFUSED: Final = 5
YXDOMAIN: Final = 6
YXRRSET: Final = 7
NXRRSET: Final = 8
NOTAUTH: Final = 9
BADVERS: Final = 16
BADCOOKIE: Final = 23
BADSIG: Final = 16
BADKEY: Final = 17
BADTIME: Final = 18
BADTRUNC: Final = 22

# Classes
IN: Final = 1
CH: Final = 3
CLASS_NONE: Final = 254
CLASS_ANY: Final = 255

# Types
A: Final = 1
NS: Final = 2
CNAME: Final = 5
SOA: Final = 6
PTR: Final = 12
MX: Final = 15
TXT: Final = 16
AAAA: Final = 28
SRV: Final = 33
DNAME: Final = 39
OPT: Final = 41
DS: Final = 43
RRSIG: Final = 46
NSEC: Final = 47
DNSKEY: Final = 48
NSEC3: Final = 50
NSEC3PARAM: Final = 51
ZONEMD: Final = 63
SVCB: Final = 64
HTTPS: Final = 65
TSIG: Final = 250
IXFR: Final = 251
AXFR: Final = 252
ANY: Final = 255

# EDNS options
OPTION_NSID: Final = 3
OPTION_EXPIRE: Final = 9
OPTION_COOKIE: Final = 10
OPTION_KEEPALIVE: Final = 11
OPTION_PADDING: Final = 12
OPTION_EDE: Final = 15
OPTION_ZONEVERSION: Final = 19
OPTION_FLEET: Final = 65431  # From the range for local use (RFC 6891 §9)
