# Proves that a name does not exist, as `Proofs` and `ZoneView` do. Each function returns False to decline.
#
# Declined: an encloser that opt-out has left out, the ends of an NSEC3 chain, a second chain, and many iterations.

from secondaryd.wire.nsec3hash cimport hash_into

cdef enum:
    HASHES = 1
    DIGEST_SIZE = 20
    HASHED_LABEL = 32
    MOST_ITERATIONS = 16  # With more, hashing again after a decline would cost too much.

assert HASHES == keys.HASHES
cdef Bytes BASE32 = b"0123456789abcdefghijklmnopqrstuv"

cdef struct Name:
    size_t size
    uint8_t data[MAX_NAME]

cdef struct Proof:  # The node of an NSEC or NSEC3 record
    Node node
    Name owner

cdef struct SharedProofs:  # Those that are the same for all the names below one encloser
    uint32_t view
    int64_t version
    Name encloser
    int count
    Proof proofs[2]


cdef inline Span span_of(Name *name) noexcept:
    return Span(&name.data[0], name.size)


cdef inline void append(Name *name, Span part) noexcept:
    memcpy(&name.data[name.size], part.data, part.size)
    name.size += part.size


cdef inline bint needs_proofs(bint dnssec, Zone *zone) noexcept:
    return dnssec and (has(&zone.apex, NSEC) or has(&zone.apex, NSEC3PARAM))


cdef inline size_t denial_type(Zone *zone) noexcept:
    return NSEC3 if has(&zone.apex, NSEC3PARAM) else NSEC


cdef inline Span parameters_of(Zone *zone) noexcept:
    """The iterations, salt length and salt of the first NSEC3PARAM record; empty if those are not for us."""
    cdef Span rdata = rdata_of(find(&zone.apex, NSEC3PARAM, zone.apex.start))
    if rdata.size < 5 or rdata.size != 5 + <size_t>rdata.data[4] or get16(rdata.data) != 0x0100:
        return Span(NULL, 0)
    return tail(rdata, 2) if get16(rdata.data + 2) <= MOST_ITERATIONS else Span(NULL, 0)


cdef bint aim_at_proof(Walk *walk, Zone *zone, Span name) except -1:
    """Make `walk.seek` that for the record which matches or covers a name."""
    cdef uint8_t digest[DIGEST_SIZE + 1]
    cdef int i
    walk.seek.place.page = NULL
    if denial_type(zone) == NSEC:
        return write_key(walk, zone, name)
    cdef Span parameters = parameters_of(zone)
    if not parameters.size:
        return False
    hash_into(digest, name.data, name.size, parameters.data + 3, parameters.size - 3, get16(parameters.data))
    digest[DIGEST_SIZE] = 0
    memcpy(walk.key, zone.prefix, ID_SIZE)
    walk.key[ID_SIZE] = HASHES
    for i in range(HASHED_LABEL):
        walk.key[PREFIX_SIZE + i] = BASE32[get16(&digest[5 * i // 8]) >> 11 - 5 * i % 8 & 31]
    walk.key[PREFIX_SIZE + HASHED_LABEL] = 0
    walk.seek.key = Span(&walk.key[0], PREFIX_SIZE + HASHED_LABEL + 1)
    return True


cdef bint read_proof(PageCursor nodes, Seek *seek, Zone *zone, Proof *proof) except -1:
    """Once the seek has been carried out."""
    if not (is_same(seek.found, seek.key) or nodes.step_back(seek)):
        return False
    if not (starts_with(seek.found, Span(seek.key.data, PREFIX_SIZE)) and read_node(seek.value, &proof.node)):
        return False
    if not read_owner(tail(seek.found, PREFIX_SIZE), zone.origin, &proof.owner):
        return False
    if denial_type(zone) == NSEC3:
        return is_in_chain(&proof.node, parameters_of(zone))
    return has(&proof.node, NSEC) or go_up_to_cut(nodes, zone, proof)


cdef bint read_owner(Span key, Span origin, Name *owner) noexcept:
    """See `wire.name.from_key`."""
    cdef size_t at, length, start = 0
    if key.size + origin.size > MAX_NAME:
        return False
    for at in range(key.size):
        if key.data[at] <= 1:
            length = at - start
            if key.data[at] or not 0 < length < 64:
                return False
            owner.data[key.size - at - 1] = length
            memcpy(&owner.data[key.size - at], key.data + start, length)
            start = at + 1
    owner.size = key.size
    append(owner, origin)
    return start == key.size


cdef inline bint is_in_chain(Node *node, Span parameters) noexcept:
    cdef Bytes entry = find(node, NSEC3, node.start)
    return entry and rdata_of(entry).size >= 2 and starts_with(tail(rdata_of(entry), 2), parameters)


cdef bint go_up_to_cut(PageCursor nodes, Zone *zone, Proof *proof) except -1:
    """From glue."""
    cdef Walk walk
    cdef Name glue = proof.owner
    walk_alone(nodes, &walk, zone, span_of(&glue))
    if walk.outcome != CUT or not has(&walk.node, NSEC):
        return False
    proof.node = walk.node
    proof.owner.size = 0
    append(&proof.owner, tail(span_of(&glue), walk.at))
    return True


cdef inline Span denied_name(Job *job) noexcept:
    """With NSEC3 that is the next closer name."""
    cdef Span name = qname_of(&job.question)
    cdef size_t at = 0
    if denial_type(job.zone) == NSEC3:
        while at + name.data[at] + 1 < job.walk.at:
            at += name.data[at] + 1
    return tail(name, at)


cdef int seek_proofs(Finder finder, int count) except -1:
    """For each name of a batch that is missing from a signed zone, as the last use of its walk."""
    cdef Seek *seeks[BATCH]
    cdef Job *job
    cdef int i, wanted = 0
    for i in range(count):
        job = &finder.jobs[i]
        if job.stage == READY and job.walk.outcome == MISSING and needs_proofs(job.question.dnssec, job.zone):
            if aim_at_proof(&job.walk, job.zone, denied_name(job)):
                seeks[wanted] = &job.walk.seek
                wanted += 1
            else:
                job.stage = LEFT
    return finder.nodes.seek_all(seeks, wanted) if wanted else 0


@cython.final
cdef class Prover:
    """It keeps the shared proofs of the last encloser, since a flood of random names has only one."""

    cdef Finder finder
    cdef SharedProofs shared

    def __cinit__(self, Finder finder):
        self.finder = finder

    cdef bint write(self, Job *job, Message *message, uint32_t ttl) except -1:
        """What follows the SOA record."""
        cdef Zone *zone = job.zone
        cdef Proof own
        cdef int i
        if not self.share(zone, tail(message.qname, job.walk.at)):
            return False
        if not read_proof(self.finder.nodes, &job.walk.seek, zone, &own):
            return False
        for i in range(self.shared.count):
            if not put_proof(message, zone, &self.shared.proofs[i], ttl):
                return False
        message.shared_at = message.qname.size - zone.origin.size
        message.label_count = -1
        return self.is_shared(&own) or put_proof(message, zone, &own, ttl)

    cdef bint share(self, Zone *zone, Span encloser) except -1:
        """See `Proofs.no_wildcard`."""
        cdef SharedProofs *shared = &self.shared
        cdef Name wildcard
        if shared.view == self.finder.known_places.view and shared.version == zone.version:
            if is_same(span_of(&shared.encloser), encloser):
                return True
        shared.view = shared.count = shared.encloser.size = wildcard.size = 0
        append(&wildcard, Span(<Bytes>b"\1*", 2))
        append(&wildcard, encloser)
        if denial_type(zone) == NSEC3 and not self.add(zone, encloser, True):
            return False
        if not self.add(zone, span_of(&wildcard), False):
            return False
        shared.view = self.finder.known_places.view
        shared.version = zone.version
        append(&shared.encloser, encloser)
        return True

    cdef bint add(self, Zone *zone, Span name, bint must_match) except -1:
        cdef Walk walk
        cdef Seek *seek = &walk.seek
        cdef Proof *proof = &self.shared.proofs[self.shared.count]
        if not aim_at_proof(&walk, zone, name):
            return False
        self.finder.nodes.seek_all(&seek, 1)
        if (must_match and not is_same(seek.found, seek.key)) or not read_proof(self.finder.nodes, seek, zone, proof):
            return False
        self.shared.count += not self.is_shared(proof)
        return True

    cdef bint is_shared(self, Proof *proof) noexcept:
        cdef int i
        for i in range(self.shared.count):
            if self.shared.proofs[i].node.start == proof.node.start:
                return True
        return False


cdef inline bint put_proof(Message *message, Zone *zone, Proof *proof, uint32_t ttl) noexcept:
    return put_rrset(message, span_of(&proof.owner), &proof.node, denial_type(zone), ttl)
