# Chooses the records of a response as `ZoneLookup` does. Each function returns False to decline.
#
# Declined: NSEC and NSEC3 records but for a missing name, long chains of aliases, and RRsets that name many of the
# zone's own hosts. The responder's templates and cache do those sooner.

cdef enum:
    ANSWER = 0
    AUTHORITY = 1
    ADDITIONAL = 2
    MAX_ALIASES = 4
    MAX_HOSTS = 4

cdef struct Response:
    size_t rcode, flags
    size_t subject  # See `ZoneLookup`.
    size_t counts[3]
    Message message


cdef bint write_sections(PageCursor nodes, Prover prover, Job *job, Response *response) except -1:
    """An alias that loops is declined like a long chain."""
    cdef Message *message = &response.message
    cdef Zone *zone = job.zone
    cdef Walk *walk = &job.walk
    cdef Walk further
    cdef Span name = message.qname, spelled = message.qname
    cdef size_t qtype = job.question.qtype
    cdef int _
    cdef uint8_t lowered[MAX_NAME]
    response.rcode = NOERROR
    response.flags = AA
    response.counts[ANSWER] = response.counts[AUTHORITY] = response.counts[ADDITIONAL] = 0
    response.subject = name.size - zone.origin.size if walk.outcome == MISSING else walk.at
    for _ in range(MAX_ALIASES + 1):
        if walk.outcome == UNUSUAL or (walk.outcome == FROM_WILDCARD and needs_proofs(message.dnssec, zone)):
            return False
        if walk.outcome == CUT:
            return refer(nodes, zone, walk, name, response)
        if walk.outcome == MISSING:
            response.rcode = NXDOMAIN
            if needs_proofs(message.dnssec, zone):
                return not response.counts[ANSWER] and deny_with_proofs(prover, job, response)
            return deny(zone, walk, name, response)
        if has(&walk.node, qtype):
            return answer(nodes, zone, walk, spelled, qtype, response)
        if not has(&walk.node, CNAME):
            return not needs_proofs(message.dnssec, zone) and deny(zone, walk, name, response)
        if not put_rrset(message, spelled, &walk.node, CNAME, ANY_TTL):
            return False
        spelled = target_of(find(&walk.node, CNAME, walk.node.start))
        response.counts[ANSWER] += take_count(message)
        if not spelled.size:
            return False
        if not is_within(spelled, zone.origin):
            return True
        copy_folded(lowered, spelled)
        name = Span(&lowered[0], spelled.size)
        walk = &further
        walk_alone(nodes, walk, zone, name)
    return False


cdef inline Span target_of(Bytes entry) noexcept:
    """The name that ends the RDATA of a CNAME, NS, MX or SRV record; empty if that is malformed."""
    cdef Span rdata = rdata_of(entry)
    cdef size_t at = NAME_OFFSETS[get16(entry)]
    if at < rdata.size and name_size(rdata.data + at, rdata.size - at) == rdata.size - at:
        return tail(rdata, at)
    return Span(NULL, 0)


cdef inline bint answer(PageCursor nodes, Zone *zone, Walk *walk, Span owner, size_t rtype, Response *response) except -1:
    if not put_rrset(&response.message, owner, &walk.node, rtype, ANY_TTL):
        return False
    response.counts[ANSWER] += take_count(&response.message)
    cdef Hosts hosts
    if rtype not in (NS, MX, SRV):
        return True
    return list_hosts(&hosts, zone, &walk.node, rtype) and add_addresses(nodes, zone, walk, &hosts, Span(NULL, 0), response)


cdef inline bint deny(Zone *zone, Walk *walk, Span name, Response *response) noexcept:
    cdef Message *message = &response.message
    cdef size_t apex_at = name.size - zone.origin.size
    if not response.counts[ANSWER]:
        message.shared_at = walk.at if message.dnssec else apex_at
    if not put_rrset(message, tail(name, apex_at), &zone.apex, SOA, zone.minimum):
        return False
    response.counts[AUTHORITY] = take_count(message)
    return True


cdef bint deny_with_proofs(Prover prover, Job *job, Response *response) except -1:
    cdef Message *message = &response.message
    cdef Zone *zone = job.zone
    cdef uint32_t ttl = min(zone.minimum, ttl_of(find(&zone.apex, SOA, zone.apex.start)))
    if not (deny(zone, &job.walk, message.qname, response) and prover.write(job, message, ttl)):
        return False
    response.counts[AUTHORITY] += take_count(message)
    return True


cdef inline bint refer(PageCursor nodes, Zone *zone, Walk *walk, Span name, Response *response) except -1:
    cdef Message *message = &response.message
    cdef Span cut = tail(name, walk.at)
    cdef Hosts hosts
    if needs_proofs(message.dnssec, zone) and not has(&walk.node, DS):
        return False
    if not response.counts[ANSWER]:
        response.flags = 0
        message.shared_at = walk.at
    if not (list_hosts(&hosts, zone, &walk.node, NS) and put_rrset(message, cut, &walk.node, NS, ANY_TTL)):
        return False
    if message.dnssec and has(&walk.node, RRSIG) and not put_rrset(message, cut, &walk.node, DS, ANY_TTL):
        return False
    response.counts[AUTHORITY] = take_count(message)
    return not hosts.count or add_addresses(nodes, zone, walk, &hosts, cut, response)


cdef struct Hosts:  # The names in an RRset that lie in the zone
    size_t rtype
    int count
    Span names[MAX_HOSTS]


cdef inline bint list_hosts(Hosts *hosts, Zone *zone, Node *node, size_t rtype) noexcept:
    cdef Bytes entry = find(node, rtype, node.start)
    cdef Span target
    hosts.rtype = rtype
    hosts.count = 0
    while entry:
        target = target_of(entry)
        if not target.size:
            return False
        if is_within(target, zone.origin):
            if hosts.count == MAX_HOSTS or is_listed(hosts, target):
                return False
            hosts.names[hosts.count] = target
            hosts.count += 1
        entry = find(node, rtype, next_entry(entry))
    return True


cdef bint is_listed(Hosts *hosts, Span name) noexcept:
    cdef size_t at
    cdef int i
    for i in range(hosts.count):
        if hosts.names[i].size == name.size:
            at = 0
            while at < name.size and fold(hosts.names[i].data[at]) == fold(name.data[at]):
                at += 1
            if at == name.size:
                return True
    return False


cdef bint add_addresses(PageCursor nodes, Zone *zone, Walk *walk, Hosts *hosts, Span cut, Response *response) except -1:
    """Glue below the `cut` of a referral comes first. Only a name server's addresses may lie below any cut."""
    cdef Message *message = &response.message
    cdef Walk host
    cdef Span name
    cdef int i, turn
    for turn in range(2):
        for i in range(hosts.count):
            name = hosts.names[i]
            if turn != (0 if cut.size and is_within(name, cut) else 1):
                continue
            if hosts.rtype == NS:
                get_alone(nodes, &host, zone, name, zone.place if turn else walk.place)
            else:
                walk_alone(nodes, &host, zone, name)
            if host.outcome == UNUSUAL:
                return False
            if host.outcome == FOUND:
                if not (put_rrset(message, name, &host.node, A, ANY_TTL) and put_rrset(message, name, &host.node, AAAA, ANY_TTL)):
                    return False
    response.counts[ADDITIONAL] = take_count(message)
    return True
