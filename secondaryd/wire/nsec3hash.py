"""The hash of NSEC3. A call of hashlib costs three times the hashing, so `nsec3hash.pyx` has a SHA-1 of its own."""

from hashlib import sha1


def nsec3_hash(name: bytes, salt: bytes, iterations: int) -> bytes:
    """RFC 5155 §5. The name is in lower case, and it and the salt have at most 255 bytes each."""
    if len(name) > 255 or len(salt) > 255:
        raise ValueError("the name or the salt is too long")
    digest = name
    for _ in range(iterations + 1):
        digest = sha1(digest + salt).digest()
    return digest
