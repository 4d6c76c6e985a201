# Writes records as `Sections` and `Writer` do. Each function returns False to decline.
#
# Declined: a response that does not fit, malformed RDATA, and more names than a short list compresses well.

from secondaryd.wire import rdata as layouts

cdef enum:
    COOKIE_ROOM = 28
    MAX_LABELS = 48
    MAX_SIBLINGS = 8  # `Writer` may lose track of a label that has more, and would then compress differently.
    LAST_COMPRESSIBLE = 15
    POINTER = 0xC000

cdef uint32_t ANY_TTL = 0xFFFFFFFF
cdef uint8_t COMPRESSED_NAMES[LAST_COMPRESSIBLE + 1]
cdef uint8_t NAME_OFFSETS[SRV + 1]
for _rtype in range(SRV + 1):
    NAME_OFFSETS[_rtype] = layouts.first_name(_rtype, b"", 0, 0)
    if layouts.is_compressible(_rtype):
        assert _rtype <= LAST_COMPRESSIBLE
        COMPRESSED_NAMES[_rtype] = layouts.names_in(_rtype)

cdef struct Label:  # One that later names may point to. `suffix` is the offset of the name after it; 0 for the root.
    Bytes text
    uint16_t offset, suffix

cdef struct Message:
    uint8_t *out  # It has room for a record of any size past `limit`.
    size_t size, limit, records
    bint dnssec
    Span qname
    size_t shared_at  # Names may point into the question's from here on. That is listed when the first is written.
    int label_count  # -1 until then
    Label labels[MAX_LABELS]


cdef inline void begin(Message *message, uint8_t *out, Question *question, size_t payload) noexcept:
    message.out = out
    message.size = question_end(question)
    message.limit = max(<size_t>512, min(question.payload, payload))
    if question.has_edns:
        message.limit -= OPT_SIZE + (COOKIE_ROOM if question.cookie_size else 0)
    message.records = message.shared_at = 0
    message.dnssec = question.dnssec
    message.qname = qname_of(question)
    message.label_count = -1


cdef inline size_t take_count(Message *message) noexcept:
    cdef size_t records = message.records
    message.records = 0
    return records


cdef inline void put(Message *message, Bytes data, size_t size) noexcept:
    memcpy(message.out + message.size, data, size)
    message.size += size


cdef inline void put_pointer(Message *message, size_t target) noexcept:
    set16(message.out + message.size, POINTER | target)
    message.size += 2


cdef inline bint list_labels(Message *message, Bytes name, size_t end, size_t offset, size_t suffix) noexcept:
    """Those of `name[:end]`, which stands at `offset`, before the name at `suffix`."""
    cdef size_t after, at = 0
    while at < end:
        if message.label_count == MAX_LABELS:
            return False
        after = at + name[at] + 1
        message.labels[message.label_count] = Label(name + at, offset + at, offset + after if after < end else suffix)
        message.label_count += 1
        at = after
    return True


cdef inline int find_label(Message *message, Bytes text, size_t suffix) noexcept:
    """Where it stands before the name at `suffix`; or 0; or -1 to decline."""
    cdef int i, siblings = 0
    cdef Label *label
    for i in range(message.label_count):
        label = &message.labels[i]
        if label.suffix == suffix:
            if is_same(Span(label.text, label.text[0] + 1), Span(text, text[0] + 1)):
                return label.offset
            siblings += 1
    return 0 if siblings < MAX_SIBLINGS else -1


cdef bint put_name(Message *message, Span name) noexcept:
    """`name` is whole, and lasts as long as the message."""
    cdef uint8_t starts[MAX_NAME]
    cdef size_t known = 0, suffix = 0, offset = message.size
    cdef int found, count = 0
    cdef Span shared
    if message.label_count < 0:
        message.label_count = 0
        shared = tail(message.qname, message.shared_at)
        if not list_labels(message, shared.data, shared.size - 1, HEADER_SIZE + message.shared_at, 0):
            return False
    while name.data[known]:
        starts[count] = known
        count += 1
        known += name.data[known] + 1
    while count:
        count -= 1
        found = find_label(message, name.data + starts[count], suffix)
        if found < 0:
            return False
        if not found:
            break
        suffix = found
        known = starts[count]
    if suffix:
        put(message, name.data, known)
        put_pointer(message, suffix)
    else:
        put(message, name.data, name.size)
    return list_labels(message, name.data, known, offset, suffix)


cdef bint put_record(Message *message, Span owner, size_t rtype, uint32_t ttl, Span rdata) noexcept:
    """An owner that lies in `message.qname` is a pointer to the question."""
    cdef Bytes qname = message.qname.data
    cdef size_t size, start, _
    if owner.data + owner.size == qname + message.qname.size and owner.size > 1:
        put_pointer(message, HEADER_SIZE + owner.data - qname)
    elif not put_name(message, owner):
        return False
    set32(message.out + message.size, rtype << 16 | IN)
    set32(message.out + message.size + 4, ttl)
    message.size += 10
    start = message.size
    if rtype <= LAST_COMPRESSIBLE and COMPRESSED_NAMES[rtype]:
        if NAME_OFFSETS[rtype]:
            if rdata.size < NAME_OFFSETS[rtype]:
                return False
            put(message, rdata.data, NAME_OFFSETS[rtype])
            rdata = tail(rdata, NAME_OFFSETS[rtype])
        for _ in range(COMPRESSED_NAMES[rtype]):
            size = name_size(rdata.data, rdata.size)
            if not size or not put_name(message, Span(rdata.data, size)):
                return False
            rdata = tail(rdata, size)
    if rdata.size:
        put(message, rdata.data, rdata.size)
    set16(message.out + start - 2, message.size - start)
    message.records += 1
    return message.size <= message.limit


cdef bint put_rrset(Message *message, Span owner, Node *node, size_t rtype, uint32_t ttl) noexcept:
    """With its lowest TTL, but no more than `ttl`, and signed if that was asked."""
    cdef Bytes first = find(node, rtype, node.start)
    cdef Bytes entry = first
    while entry:
        ttl = min(ttl, ttl_of(entry))
        entry = find(node, rtype, next_entry(entry))
    entry = first
    while entry:
        if not put_record(message, owner, rtype, ttl, rdata_of(entry)):
            return False
        entry = find(node, rtype, next_entry(entry))
    return not (message.dnssec and first) or put_signatures(message, owner, node, rtype, ttl)


cdef bint put_signatures(Message *message, Span owner, Node *node, size_t covered, uint32_t ttl) noexcept:
    cdef Bytes entry = find(node, RRSIG, node.start)
    cdef Span rdata
    while entry:
        rdata = rdata_of(entry)
        if rdata.size >= 2 and get16(rdata.data) == covered:
            if not put_record(message, owner, RRSIG, min(ttl, ttl_of(entry)), rdata):
                return False
        entry = find(node, RRSIG, next_entry(entry))
    return True
