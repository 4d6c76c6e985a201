"""DNSSEC private keys, from BIND's `.private` files or from PEM."""

import base64
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import dns.exception
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from secondaryd.errors import SecondarydError, reason
from secondaryd.guarded import read_guarded
from secondaryd.wire.dnssec import ECDSA_P256, ECDSA_P384, ED448, ED25519, RSA_ALGORITHMS, SEP, ZONE_KEY

with warnings.catch_warnings(action="ignore"):  # Loading it warns, into our log, that DSA is deprecated.
    from dns.dnssecalgs import get_algorithm_cls
    from dns.dnssecalgs.base import GenericPrivateKey

_CURVES: dict[int, ec.EllipticCurve] = {ECDSA_P256: ec.SECP256R1(), ECDSA_P384: ec.SECP384R1()}
_MAX_FILE = 1 << 16


class ZonePrivateKey(NamedTuple):
    """`tags` has two entries when nothing says whether the zone publishes the key with the SEP flag."""

    private: GenericPrivateKey
    algorithm: int
    tags: tuple[int, ...]


def read_key(path: Path) -> ZonePrivateKey:
    """A `.key` file beside it gives the flags, and for RSA in PEM the algorithm, which is otherwise RSASHA256."""
    try:
        text = _read(path)
        public = path.with_suffix(".key")
        has_public = public != path and os.path.exists(public)  # Path.exists raises if the folder is now closed to us.
        flags, stated = _published(_read(public)) if has_public else (None, None)
        key, algorithm = _from_pem(text, stated) if "-----BEGIN" in text else _from_bind(text)
        private = get_algorithm_cls(algorithm)(key=key)
    except OSError as error:
        raise SecondarydError(f"cannot read the signing key {error.filename}: {reason(error)}") from None
    except _Unusable as error:
        raise SecondarydError(f"cannot use the signing key {path}: {error}") from None
    except (ValueError, KeyError, IndexError, TypeError, UnsupportedAlgorithm, dns.exception.DNSException):
        # The cause's own text might quote the secret.
        raise SecondarydError(f"cannot use the signing key {path}: it is damaged, or has a password") from None
    choices = (flags,) if flags else (ZONE_KEY, ZONE_KEY | SEP)
    return ZonePrivateKey(private, algorithm, tuple(private.public_key().to_dnskey(one).key_id() for one in choices))


class _Unusable(Exception):
    """What is wrong with a key, in words that hold nothing of it."""


def _read(path: Path) -> str:
    return read_guarded(path, Path.read_bytes)[:_MAX_FILE].decode("utf-8-sig", errors="replace")


def _published(text: str) -> tuple[int | None, int | None]:
    """The flags and algorithm of the DNSKEY record in a `.key` file."""
    words = " ".join(line.partition(";")[0] for line in text.upper().replace("(", " ").splitlines()).split()
    if "DNSKEY" not in words:
        return None, None
    flags, _, algorithm = words[words.index("DNSKEY") + 1 :][:3]
    return int(flags), int(algorithm)


def _from_pem(text: str, stated: int | None) -> tuple[PrivateKeyTypes, int]:
    key = serialization.load_pem_private_key(text.encode(), None)
    if isinstance(key, rsa.RSAPrivateKey):
        return key, stated if stated in RSA_ALGORITHMS else 8
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return key, ED25519
    if isinstance(key, ed448.Ed448PrivateKey):
        return key, ED448
    for algorithm, curve in _CURVES.items():
        if isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name == curve.name:
            return key, algorithm
    raise _Unusable("DNSSEC has no algorithm for this kind of key")


def _from_bind(text: str) -> tuple[PrivateKeyTypes, int]:
    fields = {name.strip().lower(): value for name, _, value in (line.partition(":") for line in text.splitlines())}
    if "private-key-format" not in fields:
        raise _Unusable("it is neither PEM nor a .private file of dnssec-keygen")

    def number(name: str) -> int:
        return int.from_bytes(base64.b64decode(fields[name]))

    algorithm = int(fields["algorithm"].split()[0])
    if algorithm in RSA_ALGORITHMS:
        public = rsa.RSAPublicNumbers(number("publicexponent"), number("modulus"))
        p, q, d, dmp1, dmq1, iqmp = map(
            number, ("prime1", "prime2", "privateexponent", "exponent1", "exponent2", "coefficient")
        )
        return rsa.RSAPrivateNumbers(p, q, d, dmp1, dmq1, iqmp, public).private_key(), algorithm
    if algorithm in _CURVES:
        return ec.derive_private_key(number("privatekey"), _CURVES[algorithm]), algorithm
    if algorithm == ED25519:
        return ed25519.Ed25519PrivateKey.from_private_bytes(base64.b64decode(fields["privatekey"])), algorithm
    if algorithm == ED448:
        return ed448.Ed448PrivateKey.from_private_bytes(base64.b64decode(fields["privatekey"])), algorithm
    raise _Unusable(f"algorithm {algorithm} is not supported")
