"""Random records of every type that BIND reads, each in a random spelling."""

import base64
import ipaddress
import random
import re
import string
import time

# Each <name> is replaced by what the method of that name gives, and each (a|b) by one of its choices.
FORMS = {
    "A": "<ipv4>",
    "AAAA": "<ipv6>",
    "NS CNAME MB MG MR PTR NSAP-PTR DNAME": "<name>",
    "WKS": "<ipv4> (tcp|TCP|6) (smtp|25|) <u8> <u16>",
    "HINFO": "<string> <string>",
    "MINFO RP TALINK": "<name> <name>",
    "MX AFSDB RT KX LP": "<u16> <name>",
    "TXT SPF NINFO AVC RESINFO WALLET": '<string> (<string>|key="a b"|"a""b"|)',
    "X25": '(3110<u32>|"3110<u16>")',
    "ISDN": "<string> (<string>|)",
    "NSAP": "0x<hex>(.<hex>|)",
    "SIG RRSIG": "<type> <algorithm> 255 <u32> <time> <time> <u16> <name> <base64>",
    "KEY": "(<flags> (3|DNSSEC|tls|<u8>) <algorithm> <base64>|NOKEY 3 8|49152 3 8)",
    "DNSKEY CDNSKEY": "<flags> 3 <algorithm> <base64>",
    "RKEY": "0 3 <algorithm> <base64>",
    "PX": "<u16> <name> <name>",
    "GPOS": "-<u8>.5 <u8>.25 <u16>",
    "LOC": "<latitude> (N|S) <longitude> (E|W) (-|)<metres> <sizes>",
    "NXT": "<name> (A|MX) (SIG|) NXT",
    "EID NIMLOC": "<hex> (<hex>|)",
    "SRV": "<u16> <u16> <u16> <name>",
    "ATMA": "(+<u32>.<u16>|<hex>.<hex>)",
    "NAPTR": '<u16> <u16> (u|"") <string> ("!^.*$!sip:a@b!"|"") <name>',
    "CERT": "(pgp|PKIX|IACPKIX|uri|<u16>) <u16> <algorithm> <base64>",
    "A6": "(0 <ipv6>|<prefix> <ipv6> <name>|128 <name>)",
    "SINK": "<u8> <u8> <u8> (<base64>|)",
    "APL": "(!|)1:<ipv4>/(0|8|32) (2:<ipv6>/<prefix>|!2:::/0|)",
    "DS CDS TA DLV": "<u16> <algorithm> ((2|SHA-256|sha256) <digest>|99 <hex> <hex>)",
    "SSHFP": "<u8> (2 <digest>|9 <hex>|0)",
    "IPSECKEY": "<u8> (0 2 .|1 2 <ipv4>|2 1 <ipv6>|3 2 <name>) <base64>",
    "NSEC": "<name> <type> <type> (<type>|)",
    "DHCID OPENPGPKEY HHIT BRID": "<base64>",
    "NSEC3": "1 (0|1) <u8> (-|<hex>) <hash> (<type> <type>|)",
    "NSEC3PARAM": "(1|SHA-1) 0 <u8> (-|<hex>)",
    "TLSA SMIMEA": "<u8> <u8> <u8> <hex> (<hex>|)",
    "HIP": "<u8> <hex> AQID (<name> <name>|)",
    "CSYNC": "<u32> <u16> (<type> <type>|)",
    "ZONEMD": "<u32> 240 240 <digest>",
    "SVCB HTTPS": "1 <name> (port=<u16>|) "
    '(alpn="h2,h3"|alpn=a\\\\\\\\,b|) (ipv6hint=<ipv6>,<ipv6>|) (key999=<string>|ech|)',
    "DSYNC": "<type> (NOTIFY|<u8>) <u16> <name>",
    "NID L64": "<u16> <group>:<group>:<group>:<group>",
    "L32": "<u16> <ipv4>",
    "EUI48": "-".join(["<octet>"] * 6),
    "EUI64": "-".join(["<octet>"] * 8),
    "URI": '<u16> <u16> "https://example/<u32>"',
    "CAA": "<u8> (issue|Iodef) <string>",
    "DOA": "<u32> <u32> <u8> <string> (-|<base64>)",
    "AMTRELAY": "<u8> (0|1) (0 .|1 <ipv4>|2 <ipv6>|3 <name>)",
    "NULL UINFO UID GID UNSPEC TYPE999": "\\# 32 <digest>",
}
BY_TYPE = {rtype: form for rtypes, form in FORMS.items() for rtype in rtypes.split()}


class Spellings(random.Random):
    def record(self, owner, rtype):
        form = BY_TYPE[rtype]
        while choice := re.search(r"\(([^()]*)\)", form):
            form = form.replace(choice[0], self.choice(choice[1].split("|")), 1)
        data = re.sub(r"<(\w+)>", lambda field: str(getattr(self, field[1])()), form)
        data = self.choice([data, data, f"( {data} ) ; a comment", f"(\n\t{data}\n)"])
        head = self.choice(["", "IN", "90", "1h30m in", "IN 1W", "CLASS1 0"])
        return f"{self.hash() if rtype == 'NSEC3' else owner} {head} {self.choice([rtype, rtype.lower()])} {data}\n"

    def number(self, bits):
        return self.choice([0, (1 << bits) - 1, self.getrandbits(bits), self.getrandbits(bits // 2)])

    def u8(self):
        return self.number(8)

    def u16(self):
        return self.choice(["", "", "0"]) + str(self.number(16))

    def u32(self):
        return self.number(32)

    def prefix(self):
        return self.randint(1, 127)

    def ipv4(self):
        return ipaddress.IPv4Address(self.number(32))

    def ipv6(self):
        address = ipaddress.IPv6Address(self.getrandbits(128) & ~(0xFFFFFFFF << 16 * self.randrange(8)))
        return self.choice([str(address), address.exploded.upper(), f"::ffff:{self.ipv4()}"])

    def characters(self, plain, least):
        escapes = [f"\\{self.randrange(256):03}", "\\.", "\\\\", "\\ ", '\\"', "\\;", "\\("]
        return "".join(self.choice(escapes if self.random() < 0.1 else plain) for _ in range(self.randint(least, 9)))

    def name(self):
        labels = [self.characters(string.ascii_letters + "019-_*/+", 1) for _ in range(self.randint(1, 3))]
        return self.choice(["@", ".", "Café\\032b._ipp._tcp", *[".".join(labels) + end for end in ("", "", ".")]])

    def string(self):
        plain = string.ascii_letters + "=@$.,'é\xa0"
        return self.choice([self.characters(plain, 1), f'"{self.characters(plain + " ;()", 0)}"'])

    def hex(self):
        return self.choice([str.upper, str.lower])(self.randbytes(self.randint(1, 9)).hex())

    def digest(self):
        return f"{self.randbytes(12).hex()} {self.randbytes(20).hex().upper()}"

    def hash(self):
        return self.choice([str.upper, str.lower])(base64.b32hexencode(self.randbytes(20)).decode())

    def base64(self):
        text, at = base64.b64encode(self.randbytes(self.randint(4, 40))).decode(), self.randrange(5)
        return f"{text[:at]} {text[at:]}"

    def group(self):
        return format(self.number(16), self.choice(["x", "04X"]))

    def octet(self):
        return format(self.number(8), self.choice(["02x", "02X"]))

    def type(self):
        return self.choice([*BY_TYPE, "soa", f"TYPE{self.randint(256, 65535)}"])

    def algorithm(self):
        return self.choice([8, 13, 200, "rsasha256", "ECDSAP256SHA256", "ED25519", "NSEC3RSASHA1"])

    def flags(self):
        return self.choice([0, 256, 257, "0x101", "ZONE", "zone|SIG1"])

    def time(self):
        seconds = self.getrandbits(32)
        return time.strftime("%Y%m%d%H%M%S", time.gmtime(seconds))

    def decimal(self, below, places):
        digits = "".join(self.choices(string.digits, k=self.randint(0, places)))
        return f"{self.randrange(below)}.{digits}".rstrip(".")

    def angle(self, below):
        return " ".join(
            [str(self.randrange(below)), str(self.randrange(60)), self.decimal(60, 3)][: self.randint(1, 3)]
        )

    def latitude(self):
        return self.angle(90)

    def longitude(self):
        return self.angle(180)

    def metres(self):
        return self.decimal(10 ** self.randint(0, 5), 2) + self.choice(["m", ""])

    def sizes(self):
        return " ".join(self.metres() for _ in range(self.randint(0, 3)))
