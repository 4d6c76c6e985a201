import base64
import hashlib
import random

import pytest

from secondaryd.wire.nsec3hash import nsec3_hash


def test_the_example_of_rfc_5155():
    digest = nsec3_hash(b"\7example\0", bytes.fromhex("aabbccdd"), 12)
    assert base64.b32hexencode(digest).lower() == b"0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"


def test_it_agrees_with_hashlib_at_every_length():
    rng = random.Random(1)
    for total in range(511):
        size = rng.randint(max(0, total - 255), min(255, total))
        name, salt, iterations = rng.randbytes(size), rng.randbytes(total - size), total % 3
        expected = name
        for _ in range(iterations + 1):
            expected = hashlib.sha1(expected + salt).digest()
        assert nsec3_hash(name, salt, iterations) == expected


@pytest.mark.parametrize(("name", "salt"), [(bytes(256), b""), (b"\0", bytes(256))])
def test_what_would_not_fit_is_refused(name, salt):
    with pytest.raises(ValueError, match="too long"):
        nsec3_hash(name, salt, 0)
