# Numbers, names and stored nodes (`store/data/node.py`), on raw bytes.

cdef enum:
    HEADER_SIZE = 12
    OPT_SIZE = 11
    MAX_NAME = 255
    ENTRY_HEAD = 9

    QR = 0x8000
    OPCODE_MASK = 0x7800
    AA = 0x0400
    TC = 0x0200
    RD = 0x0100
    CD = 0x0010
    DO = 0x8000
    IN = 1
    NOERROR = 0
    NXDOMAIN = 3
    OPTION_SUBNET = 8
    OPTION_COOKIE = 10

    A = 1
    NS = 2
    CNAME = 5
    SOA = 6
    MX = 15
    AAAA = 28
    SRV = 33
    DNAME = 39
    OPT = 41
    DS = 43
    RRSIG = 46
    NSEC = 47
    NSEC3 = 50
    NSEC3PARAM = 51

cdef struct Node:  # Its entries are known to be whole.
    Bytes start, end
    uint64_t types  # A bit for each type below 64 that it has


cdef inline size_t get16(Bytes at) noexcept:
    return at[0] << 8 | at[1]


cdef inline uint32_t get32(Bytes at) noexcept:
    return <uint32_t>at[0] << 24 | at[1] << 16 | at[2] << 8 | at[3]


cdef inline uint64_t get64(Bytes at) noexcept:
    return <uint64_t>get32(at) << 32 | get32(at + 4)


cdef inline void set16(uint8_t *at, size_t value) noexcept:
    at[0] = value >> 8
    at[1] = value


cdef inline void set32(uint8_t *at, uint32_t value) noexcept:
    set16(at, value >> 16)
    set16(at + 2, value)


cdef inline uint8_t fold(uint8_t byte) noexcept:
    return byte + (<int>(<uint8_t>(byte - 65) < 26) << 5)


cdef inline uint64_t word_at(Bytes at) noexcept:
    cdef uint64_t word
    memcpy(&word, at, 8)
    return word


cdef inline void copy_folded(uint8_t *out, Span name) noexcept:
    """Eight bytes at a time. In each, the top bit of a sum says whether it has reached "A", or passed "Z"."""
    cdef uint64_t word, low, ones = 0x0101010101010101U
    cdef size_t at = 0
    if name.size < 8:
        for at in range(name.size):
            out[at] = fold(name.data[at])
        return
    while at < name.size:
        at = min(at, name.size - 8)
        word = word_at(name.data + at)
        low = word & 0x7F * ones
        word |= ((low + (128 - 65) * ones) & ~(low + (128 - 91) * ones) & ~word & 0x80 * ones) >> 2
        memcpy(out + at, &word, 8)
        at += 8


cdef inline size_t name_size(Bytes name, size_t room) noexcept:
    """That of an uncompressed name, or 0 if there is no whole one in `room` bytes."""
    cdef size_t at = 0
    room = min(room, <size_t>MAX_NAME)
    while at < room and name[at] <= 63:
        if not name[at]:
            return at + 1
        at += name[at] + 1
    return 0


cdef inline bint is_within(Span name, Span origin) noexcept:
    """`origin` is in lower case."""
    cdef size_t i, at = 0
    while at + origin.size < name.size:
        at += name.data[at] + 1
    if at + origin.size != name.size:
        return False
    for i in range(origin.size):
        if fold(name.data[at + i]) != origin.data[i]:
            return False
    return True


cdef inline bint starts_with(Span data, Span prefix) noexcept:
    """These are too short to be worth a call of memcmp."""
    cdef size_t at = 0
    if data.size < prefix.size:
        return False
    while at + 8 <= prefix.size and word_at(data.data + at) == word_at(prefix.data + at):
        at += 8
    while at < prefix.size and data.data[at] == prefix.data[at]:
        at += 1
    return at == prefix.size


cdef inline bint is_same(Span one, Span other) noexcept:
    return one.size == other.size and starts_with(one, other)


cdef inline Span tail(Span name, size_t at) noexcept:
    return Span(name.data + at, name.size - at)


cdef inline bint read_node(Span value, Node *node) noexcept:
    """Whether it is whole."""
    cdef size_t rtype, at = 0
    cdef uint64_t types = 0
    while at + ENTRY_HEAD <= value.size:
        rtype = get16(value.data + at)
        types |= <uint64_t>(rtype < 64) << (rtype & 63)
        at += ENTRY_HEAD + get16(value.data + at + 6) + value.data[at + 8]
    node[0] = Node(value.data, value.data + value.size, types)
    return at == value.size


cdef inline bint has(Node *node, size_t rtype) noexcept:
    return node.types >> rtype & 1 if rtype < 64 else find(node, rtype, node.start) != NULL


cdef inline Bytes find(Node *node, size_t rtype, Bytes entry) noexcept:
    """The first entry of a type from `entry` on, or NULL."""
    while entry != node.end:
        if get16(entry) == rtype:
            return entry
        entry = next_entry(entry)
    return NULL


cdef inline Bytes next_entry(Bytes entry) noexcept:
    return entry + ENTRY_HEAD + get16(entry + 6) + entry[8]


cdef inline uint32_t ttl_of(Bytes entry) noexcept:
    return get32(entry + 2)


cdef inline Span rdata_of(Bytes entry) noexcept:
    return Span(entry + ENTRY_HEAD, get16(entry + 6))
