# Reads a query as `Query` does, but only one that asks for ordinary records in the ordinary way.

cdef struct Question:
    Bytes packet
    size_t name_size, qtype, payload, cookie_at, cookie_size
    bint has_edns, dnssec
    uint8_t name[MAX_NAME + KEY_SLACK]  # In lower case


cdef inline size_t question_end(Question *question) noexcept:
    return HEADER_SIZE + question.name_size + 4


cdef inline Span qname_of(Question *question) noexcept:
    return Span(&question.name[0], question.name_size)


cdef bint read_question(Datagram *datagram, Question *question) noexcept:
    cdef Bytes packet = datagram.data
    cdef size_t size
    if datagram.size < HEADER_SIZE + 5 or get16(packet + 2) & (QR | OPCODE_MASK):
        return False
    if get64(packet + 4) >> 1 != <uint64_t>1 << 47:  # One question, and at most one record, which is an additional one
        return False
    size = name_size(packet + HEADER_SIZE, datagram.size - HEADER_SIZE - 4)
    if not size or get16(packet + HEADER_SIZE + size + 2) != IN:
        return False
    copy_folded(question.name, Span(packet + HEADER_SIZE, size))
    question.packet = packet
    question.name_size = size
    question.qtype = get16(packet + HEADER_SIZE + size)
    question.has_edns = packet[11]
    question.payload = question.cookie_size = 0
    question.dnssec = False
    return is_ordinary(question.qtype) and (not question.has_edns or read_edns(datagram, question))


cdef inline bint is_ordinary(size_t qtype) noexcept:
    """Not a meta-type, nor one for which DNSSEC has special rules."""
    return qtype not in (0, OPT, DS, RRSIG, NSEC, NSEC3) and not 128 <= qtype <= 255


cdef inline bint read_edns(Datagram *datagram, Question *question) noexcept:
    """The only options may be a cookie, and a client subnet, which we ignore."""
    cdef Bytes packet = datagram.data
    cdef size_t code, size, end, at = question_end(question)
    if at + OPT_SIZE > datagram.size or packet[at] or get16(packet + at + 1) != OPT or packet[at + 6]:
        return False
    question.payload = get16(packet + at + 3)
    question.dnssec = packet[at + 7] >> 7
    end = at + OPT_SIZE + get16(packet + at + 9)
    at += OPT_SIZE
    while at + 4 <= end <= datagram.size:
        code = get16(packet + at)
        size = get16(packet + at + 2)
        if code == OPTION_COOKIE and not question.cookie_size and (size == 8 or 16 <= size <= 40):
            question.cookie_at = at + 4
            question.cookie_size = size
        elif code != OPTION_SUBNET:
            return False
        at += 4 + size
    return at == end <= datagram.size
