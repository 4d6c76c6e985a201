"""The signature algorithms that a validator must know (RFC 8624)."""

from functools import lru_cache

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa, utils

from secondaryd.wire.dnssec import ECDSA_P256, ECDSA_P384, ED448, ED25519

MAX_RSA_BYTES, MAX_EXPONENT_BYTES = 512, 8  # Larger ones make a check arbitrarily slow.

_RSA = {5: hashes.SHA1(), 7: hashes.SHA1(), 8: hashes.SHA256(), 10: hashes.SHA512()}
_ECDSA = {
    ECDSA_P256: (ec.SECP256R1(), ec.ECDSA(hashes.SHA256())),
    ECDSA_P384: (ec.SECP384R1(), ec.ECDSA(hashes.SHA384())),
}
_KEPT_KEYS = 512  # Loading a key costs a quarter as much as checking a signature with it.


def verifies(algorithm: int, key: bytes, signature: bytes, data: bytes) -> bool:
    """`key` is the public key field of a DNSKEY record. A malformed one verifies nothing."""
    try:
        if algorithm in _RSA:
            public = _rsa_key(key)
            padded = signature.rjust((public.key_size + 7) // 8, b"\0")
            public.verify(padded, data, padding.PKCS1v15(), _RSA[algorithm])
        elif algorithm in _ECDSA:
            _verify_ecdsa(algorithm, key, signature, data)
        elif algorithm == ED25519:
            ed25519.Ed25519PublicKey.from_public_bytes(key).verify(signature, data)
        elif algorithm == ED448:
            ed448.Ed448PublicKey.from_public_bytes(key).verify(signature, data)
        else:
            return False
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


@lru_cache(_KEPT_KEYS)
def _rsa_key(key: bytes) -> rsa.RSAPublicKey:
    """RFC 3110 §2."""
    start, size = (1, key[0]) if key and key[0] else (3, int.from_bytes(key[1:3]))
    exponent, modulus = key[start : start + size], key[start + size :]
    if size > MAX_EXPONENT_BYTES or len(modulus) > MAX_RSA_BYTES:
        raise ValueError("the key is too large")
    return rsa.RSAPublicNumbers(int.from_bytes(exponent), int.from_bytes(modulus)).public_key()


@lru_cache(_KEPT_KEYS)
def _ecdsa_key(algorithm: int, key: bytes) -> ec.EllipticCurvePublicKey:
    return ec.EllipticCurvePublicKey.from_encoded_point(_ECDSA[algorithm][0], b"\4" + key)


def _verify_ecdsa(algorithm: int, key: bytes, signature: bytes, data: bytes) -> None:
    """RFC 6605 §4."""
    curve, scheme = _ECDSA[algorithm]
    half = curve.key_size // 8
    if len(signature) != 2 * half:
        raise InvalidSignature
    encoded = utils.encode_dss_signature(int.from_bytes(signature[:half]), int.from_bytes(signature[half:]))
    _ecdsa_key(algorithm, key).verify(encoded, data, scheme)
