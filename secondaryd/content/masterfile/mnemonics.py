"""The names that BIND, NSD or Knot DNS takes in place of a number in RDATA. They are in upper case, without hyphens."""

ALGORITHMS = {
    "RSAMD5": 1,
    "DH": 2,
    "DSA": 3,
    "ECC": 4,
    "RSASHA1": 5,
    "NSEC3DSA": 6,
    "DSANSEC3SHA1": 6,
    "NSEC3RSASHA1": 7,
    "RSASHA1NSEC3SHA1": 7,
    "RSASHA256": 8,
    "RSASHA512": 10,
    "ECCGOST": 12,
    "ECDSAP256SHA256": 13,
    "ECDSA256": 13,
    "ECDSAP384SHA384": 14,
    "ECDSA384": 14,
    "ED25519": 15,
    "ED448": 16,
    "SM2SM3": 17,
    "ECCGOST12": 23,
    "INDIRECT": 252,
    "PRIVATEDNS": 253,
    "PRIVATEOID": 254,
}
DIGESTS = {"SHA1": 1, "SHA256": 2, "GOST": 3, "SHA384": 4, "GOST2012": 5, "SM3": 6}
NSEC3_HASHES = {"SHA1": 1}
KEY_PROTOCOLS = {"NONE": 0, "TLS": 1, "EMAIL": 2, "DNSSEC": 3, "IPSEC": 4, "ALL": 255}
DSYNC_SCHEMES = {"NOTIFY": 1}
CERTIFICATES = {  # RFC 4398 §2.1
    "PKIX": 1,
    "SPKI": 2,
    "PGP": 3,
    "IPKIX": 4,
    "ISPKI": 5,
    "IPGP": 6,
    "ACPKIX": 7,
    "IACPKIX": 8,
    "URI": 253,
    "OID": 254,
}
KEY_FLAGS = {  # RFC 2535 §7.1
    "NOCONF": 0x4000,
    "NOAUTH": 0x8000,
    "NOKEY": 0xC000,
    "EXTEND": 0x1000,
    "USER": 0,
    "ZONE": 0x0100,
    "HOST": 0x0200,
    "NTYP3": 0x0300,
    "REVOKE": 0x0080,
    "KSK": 1,
    **{f"FLAG{bit}": 0x8000 >> bit for bit in (2, 4, 5, 8, 9, 10, 11)},
    **{f"SIG{value}": value for value in range(16)},
}
