# The sum of SipHash-2-4, with a key of zeros, over many short messages. Several of one length are hashed at once, each
# in a lane of the processor's vectors. That is C, because Cython has no vector types.

cdef extern from *:
    """
    #include <string.h>

    enum { SIP_VECTORS = 3, SIP_LANES = 4 * SIP_VECTORS };  /* One vector alone would mostly wait for itself. */
    typedef uint64_t sip_vector __attribute__((vector_size(32)));
    typedef struct { sip_vector v0, v1, v2, v3; } sip_state;

    #define SIP_INLINE static inline __attribute__((always_inline))
    #define SIP_EACH(i) _Pragma("GCC unroll 4") for (int i = 0; i < SIP_VECTORS; i++)
    #define SIP_ROTATED(v, bits) ((v) << (bits) | (v) >> (64 - (bits)))
    #if defined(__x86_64__) && (__GNUC__ >= 12 || defined(__clang__))  /* One instruction can move whole bytes. */
    typedef uint16_t sip_quarters __attribute__((vector_size(32)));
    #define SIP_SHUFFLED(v, ...) (sip_vector)__builtin_shufflevector((sip_quarters)(v), (sip_quarters)(v), __VA_ARGS__)
    #define SIP_ROTATED_16(v) SIP_SHUFFLED(v, 3, 0, 1, 2, 7, 4, 5, 6, 11, 8, 9, 10, 15, 12, 13, 14)
    #define SIP_ROTATED_32(v) SIP_SHUFFLED(v, 2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13)
    #else
    #define SIP_ROTATED_16(v) SIP_ROTATED(v, 16)
    #define SIP_ROTATED_32(v) SIP_ROTATED(v, 32)
    #endif

    SIP_INLINE void sip_mix(sip_state *s) {
        s->v0 += s->v1;
        s->v1 = SIP_ROTATED(s->v1, 13) ^ s->v0;
        s->v2 += s->v3;
        s->v3 = SIP_ROTATED_16(s->v3) ^ s->v2;
        s->v0 = SIP_ROTATED_32(s->v0) + s->v3;
        s->v3 = SIP_ROTATED(s->v3, 21) ^ s->v0;
        s->v2 += s->v1;
        s->v1 = SIP_ROTATED(s->v1, 17) ^ s->v2;
        s->v2 = SIP_ROTATED_32(s->v2);
    }

    SIP_INLINE void sip_absorb(sip_state *s, const uint64_t *words) {
        sip_vector word;
        memcpy(&word, words, sizeof word);
        s->v3 ^= word;
        sip_mix(s);
        sip_mix(s);
        s->v0 ^= word;
    }

    SIP_INLINE uint64_t sip_sum(const uint64_t *first, size_t words) {
        sip_vector sum = {0};
        sip_state start = {
            sum + 0x736f6d6570736575, sum + 0x646f72616e646f6d, sum + 0x6c7967656e657261, sum + 0x7465646279746573
        };
        sip_state s[SIP_VECTORS];
        SIP_EACH(i) s[i] = start;
        for (size_t word = 0; word < words; word++)
            SIP_EACH(i) sip_absorb(&s[i], first + word * SIP_LANES + 4 * i);
        SIP_EACH(i) s[i].v2 ^= 0xFF;
        for (int round = 0; round < 4; round++)
            SIP_EACH(i) sip_mix(&s[i]);
        SIP_EACH(i) sum += s[i].v0 ^ s[i].v1 ^ s[i].v2 ^ s[i].v3;
        return sum[0] + sum[1] + sum[2] + sum[3];
    }

    #ifdef __x86_64__
    __attribute__((target("avx2"))) static uint64_t sip_sum_avx2(const uint64_t *first, size_t words) {
        return sip_sum(first, words);
    }
    #endif

    static uint64_t sum_of_lanes(const uint64_t *first, size_t words) {
    #ifdef __x86_64__
        if (__builtin_cpu_supports("avx2"))
            return sip_sum_avx2(first, words);
    #endif
        return sip_sum(first, words);
    }
    """
    enum:
        LANES "SIP_LANES"
    uint64_t sum_of_lanes(const uint64_t *first, size_t words)  # Each lane's first word, then each one's second...

cdef extern from "<endian.h>" nogil:
    uint64_t le64toh(uint64_t)

cdef enum:
    MOST_WORDS = 16  # In a message, with the byte that SipHash appends
    LONGEST_IN_LANE = 8 * MOST_WORDS - 1
    LANE_WORDS = MOST_WORDS + (SHORT >> 3)  # So SHORT bytes can be written at any place in a message.


cdef struct Lanes:
    # Messages wait here for others that have as many whole words.
    uint64_t messages[MOST_WORDS][LANES][LANE_WORDS]
    uint8_t counts[MOST_WORDS]


cdef inline uint8_t *next_lane(Lanes *lanes, size_t size) noexcept:
    """Where to write a message of at most LONGEST_IN_LANE bytes. Then call `fill_lane`."""
    return <uint8_t *>lanes.messages[size >> 3][lanes.counts[size >> 3]]


cdef inline uint64_t fill_lane(Lanes *lanes, size_t size) noexcept:
    """Returns the sum of the messages that it has hashed, if any."""
    cdef uint8_t *message = next_lane(lanes, size)
    cdef size_t whole = size >> 3
    memset(message + size, 0, 8)
    message[size | 7] = size
    lanes.counts[whole] += 1
    if lanes.counts[whole] < LANES:
        return 0
    lanes.counts[whole] = 0
    return hash_lanes(lanes, whole)


cdef uint64_t hash_lanes(Lanes *lanes, size_t whole) noexcept:
    cdef uint64_t words[MOST_WORDS][LANES]
    cdef size_t word
    cdef int lane
    for lane in range(LANES):  # The other way round, gcc pairs the words on the stack, which is far slower.
        for word in range(whole + 1):
            words[word][lane] = le64toh(lanes.messages[whole][lane][word])
    return sum_of_lanes(words[0], whole + 1)


cdef uint64_t empty_lanes(Lanes *lanes) except? 0:
    """The sum of the messages that are still waiting."""
    cdef uint64_t total = 0
    cdef int whole, lane
    cdef uint8_t *message
    for whole in range(MOST_WORDS):
        for lane in range(lanes.counts[whole]):
            message = <uint8_t *>lanes.messages[whole][lane]
            memcpy(OUT, message, 8 * whole + 8)
            total += HASH.of(BUFFER, message[8 * whole + 7])
    return total
