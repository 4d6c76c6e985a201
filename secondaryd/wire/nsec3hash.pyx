"""`nsec3hash.py` with SHA-1 (RFC 3174) in C. The lengths are checked once, against the one buffer."""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

cdef extern from "<endian.h>" nogil:
    uint32_t be32toh(uint32_t)
    uint32_t htobe32(uint32_t)

cdef enum:
    BLOCK = 64
    DIGEST = 20
    WORDS = 144  # A name, a salt and the padding fill at most nine blocks.


cpdef bytes nsec3_hash(bytes name, bytes salt, unsigned short iterations):
    cdef unsigned char digest[DIGEST]
    hash_into(digest, name, len(name), salt, len(salt), iterations)
    return digest[:DIGEST]


cdef int hash_into(
    unsigned char *digest, const unsigned char *name, size_t size,
    const unsigned char *salt, size_t salt_size, int iterations
) except -1:
    cdef uint32_t words[WORDS]
    cdef char *message = <char *>words
    cdef int _
    if size > 255 or salt_size > 255:
        raise ValueError("the name or the salt is too long")
    memcpy(message, name, size)
    for _ in range(iterations + 1):
        memcpy(message + size, salt, salt_size)
        sha1(words, size + salt_size)
        size = DIGEST
    memcpy(digest, message, DIGEST)
    return 0


cdef void sha1(uint32_t *words, size_t size) noexcept:
    """Pad the first `size` bytes, and write their digest over them."""
    cdef uint32_t[5] state = [0x67452301U, 0xEFCDAB89U, 0x98BADCFEU, 0x10325476U, 0xC3D2E1F0U]
    cdef unsigned char *message = <unsigned char *>words
    cdef size_t i, blocks = (size + 8) // BLOCK + 1
    message[size] = 0x80
    memset(message + size + 1, 0, blocks * BLOCK - size - 1)
    words[16 * blocks - 1] = htobe32(8 * size)
    for i in range(blocks):
        absorb(state, words + 16 * i)
    for i in range(5):
        words[i] = htobe32(state[i])


cdef inline uint32_t rotated(uint32_t word, int bits) noexcept:
    return word << bits | word >> 32 - bits


cdef inline uint32_t scheduled(uint32_t *w, int t) noexcept:
    if t >= 16:
        w[t] = rotated(w[t - 3] ^ w[t - 8] ^ w[t - 14] ^ w[t - 16], 1)
    return w[t]


cdef void absorb(uint32_t *state, const uint32_t *block) noexcept:
    cdef uint32_t w[80]
    cdef uint32_t a = state[0], b = state[1], c = state[2], d = state[3], e = state[4], mixed
    cdef int t
    for t in range(16):
        w[t] = be32toh(block[t])
    for t in range(20):
        mixed = (b & c | ~b & d) + 0x5A827999U + scheduled(w, t)
        a, b, c, d, e = mixed + e + rotated(a, 5), a, rotated(b, 30), c, d
    for t in range(20, 40):
        mixed = (b ^ c ^ d) + 0x6ED9EBA1U + scheduled(w, t)
        a, b, c, d, e = mixed + e + rotated(a, 5), a, rotated(b, 30), c, d
    for t in range(40, 60):
        mixed = (b & c | b & d | c & d) + 0x8F1BBCDCU + scheduled(w, t)
        a, b, c, d, e = mixed + e + rotated(a, 5), a, rotated(b, 30), c, d
    for t in range(60, 80):
        mixed = (b ^ c ^ d) + 0xCA62C1D6U + scheduled(w, t)
        a, b, c, d, e = mixed + e + rotated(a, 5), a, rotated(b, 30), c, d
    state[0] += a
    state[1] += b
    state[2] += c
    state[3] += d
    state[4] += e
