"""`siphash.py` with raw pointers, so that it takes a word at a time."""

cimport cython
from libc.string cimport memcpy

cdef extern from "<endian.h>" nogil:
    uint64_t le64toh(uint64_t)


@cython.final
cdef class SipHash:
    def __init__(self, bytes key):
        cdef uint64_t first = int.from_bytes(key[:8], "little"), second = int.from_bytes(key[8:16], "little")
        self._start.v0 = first ^ int.from_bytes(b"somepseu")
        self._start.v1 = second ^ int.from_bytes(b"dorandom")
        self._start.v2 = first ^ int.from_bytes(b"lygenera")
        self._start.v3 = second ^ int.from_bytes(b"tedbytes")

    cpdef uint64_t of(self, bytearray data, Py_ssize_t size) except? 0:
        if not 0 <= size <= len(data):
            raise IndexError("bytes out of range")
        cdef const char *start = data
        cdef SipState state = self._start
        cdef Py_ssize_t at = 0
        while at + 8 <= size:
            absorb(&state, word_at(start + at))
            at += 8
        absorb(&state, short_word_at(start + at, size - at, len(data) - at) | <uint64_t>size << 56)
        state.v2 ^= 0xFF
        mix(&state)
        mix(&state)
        mix(&state)
        mix(&state)
        return state.v0 ^ state.v1 ^ state.v2 ^ state.v3


cdef inline uint64_t word_at(const char *at) noexcept:
    cdef uint64_t word
    memcpy(&word, at, 8)
    return le64toh(word)


cdef inline uint64_t short_word_at(const char *at, size_t size, size_t readable) noexcept:
    """`size` is below 8."""
    cdef uint64_t word = 0
    if readable >= 8:
        return word_at(at) & (<uint64_t>1 << 8 * size) - 1
    memcpy(&word, at, size)
    return le64toh(word)


cdef inline void absorb(SipState *state, uint64_t word) noexcept:
    state.v3 ^= word
    mix(state)
    mix(state)
    state.v0 ^= word


cdef inline void mix(SipState *state) noexcept:
    state.v0 += state.v1
    state.v1 = rotated(state.v1, 13) ^ state.v0
    state.v2 += state.v3
    state.v3 = rotated(state.v3, 16) ^ state.v2
    state.v0 = rotated(state.v0, 32) + state.v3
    state.v3 = rotated(state.v3, 21) ^ state.v0
    state.v2 += state.v1
    state.v1 = rotated(state.v1, 17) ^ state.v2
    state.v2 = rotated(state.v2, 32)


cdef inline uint64_t rotated(uint64_t word, int bits) noexcept:
    return word << bits | word >> 64 - bits
