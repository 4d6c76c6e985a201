# UDP in Ethernet frames, over IPv4 without options and IPv6 without extension headers. `rings.pyx` includes this.
#
# Checksums are summed in the machine's byte order, which gives the same bytes as any other (RFC 1071 §2).

cdef enum:
    ETHERNET = 14
    IPV4 = 20
    IPV6 = 40
    UDP = 8
    PROTOCOL_UDP = 17
    HOP_LIMIT = 64
    DONT_FRAGMENT = 0x4000


cdef inline size_t get16(const uint8_t *at) noexcept:
    return at[0] << 8 | at[1]


cdef inline void set16(uint8_t *at, size_t value) noexcept:
    at[0] = value >> 8
    at[1] = value


cdef inline uint64_t add_up(const uint8_t *data, size_t size) noexcept:
    cdef uint64_t total = 0, eight
    cdef uint16_t two
    while size >= 8:
        memcpy(&eight, data, 8)
        total += (eight >> 32) + <uint32_t>eight
        data += 8
        size -= 8
    while size >= 2:
        memcpy(&two, data, 2)
        total += two
        data += 2
        size -= 2
    return total + htons(data[0] << 8) if size else total


cdef inline uint16_t folded(uint64_t total) noexcept:
    """For a total below 2**48."""
    total = (total >> 32) + (total >> 16 & 0xFFFF) + (total & 0xFFFF)
    total = (total >> 16) + (total & 0xFFFF)
    return (total >> 16) + total


cdef inline uint64_t pseudo_header(const uint8_t *addresses, size_t address_size, size_t udp_size) noexcept:
    cdef uint64_t total = add_up(addresses, 8) if address_size == 4 else add_up(addresses, 32)
    return total + htons(PROTOCOL_UDP) + htons(udp_size)


cdef inline size_t headers_size(const Datagram *datagram) noexcept:
    return ETHERNET + UDP + (IPV4 if datagram.source_size == 4 else IPV6)


cdef bint read_frame(const uint8_t *frame, size_t size, Datagram *datagram) noexcept:
    """Whether it holds one whole, undamaged datagram. This relies on nothing that the XDP program has checked."""
    cdef const uint8_t *ip = frame + ETHERNET
    cdef size_t ip_header, ip_size
    if size < ETHERNET + IPV4 + UDP:
        return False
    if get16(frame + 12) == 0x0800:
        if ip[0] != 0x45 or get16(ip + 6) & 0x3FFF or ip[9] != PROTOCOL_UDP or folded(add_up(ip, IPV4)) != 0xFFFF:
            return False
        ip_header = IPV4
        ip_size = get16(ip + 2)
        datagram.source_size = 4
    elif get16(frame + 12) == 0x86DD and ip[0] >> 4 == 6 and ip[6] == PROTOCOL_UDP:
        ip_header = IPV6
        ip_size = IPV6 + get16(ip + 4)
        datagram.source_size = 16
    else:
        return False
    if not ip_header + UDP <= ip_size <= size - ETHERNET:
        return False
    cdef const uint8_t *udp = ip + ip_header
    cdef size_t udp_size = get16(udp + 4)
    if not UDP <= udp_size <= ip_size - ip_header:
        return False
    datagram.source = udp - 2 * datagram.source_size
    datagram.data = udp + UDP
    datagram.size = udp_size - UDP
    return has_good_checksum(datagram)


cdef inline bint has_good_checksum(const Datagram *datagram) noexcept:
    """Only IPv4 may go without. A sender on the same machine, behind veth or virtio, sums only the pseudo-header."""
    cdef const uint8_t *udp = datagram.data - UDP
    cdef uint64_t pseudo = pseudo_header(datagram.source, datagram.source_size, UDP + datagram.size)
    cdef uint16_t given = add_up(udp + 6, 2)
    if not given:
        return datagram.source_size == 4
    return folded(pseudo + add_up(udp, UDP + datagram.size)) == 0xFFFF or given == folded(pseudo)


cdef size_t write_reply(uint8_t *frame, const Datagram *query, const uint8_t *reply, size_t size) noexcept:
    """Write the frame that answers one from `read_frame`, and return its size: `headers_size` more than the reply's."""
    cdef size_t headers = headers_size(query)
    cdef const uint8_t *asked = query.data - headers
    cdef uint8_t *ip = frame + ETHERNET
    cdef uint8_t *udp = frame + headers - UDP
    cdef uint16_t checksum
    memcpy(frame, asked + 6, 6)
    memcpy(frame + 6, asked, 6)
    memcpy(frame + 12, asked + 12, 2)
    if query.source_size == 4:
        set16(ip, 0x4500)
        set16(ip + 2, IPV4 + UDP + size)
        set16(ip + 4, 0)  # A packet that may not be fragmented needs no ID (RFC 6864 §4.1).
        set16(ip + 6, DONT_FRAGMENT)
        set16(ip + 8, HOP_LIMIT << 8 | PROTOCOL_UDP)
        memcpy(ip + 12, query.source + 4, 4)
        memcpy(ip + 16, query.source, 4)
        checksum = ~folded(add_up(ip, 2) + htons(IPV4 + UDP + size) + add_up(ip + 6, 4) + add_up(query.source, 8))
        memcpy(ip + 10, &checksum, 2)
    else:
        set16(ip, 0x6000)
        set16(ip + 2, 0)
        set16(ip + 4, UDP + size)
        set16(ip + 6, PROTOCOL_UDP << 8 | HOP_LIMIT)
        memcpy(ip + 8, query.source + 16, 16)
        memcpy(ip + 24, query.source, 16)
    memcpy(udp, query.data - UDP + 2, 2)
    memcpy(udp + 2, query.data - UDP, 2)
    set16(udp + 4, UDP + size)
    memcpy(udp + UDP, reply, size)
    cdef uint64_t total = pseudo_header(query.source, query.source_size, UDP + size)
    checksum = ~folded(total + add_up(query.data - UDP, 4) + htons(UDP + size) + add_up(reply, size))
    checksum = checksum or 0xFFFF
    memcpy(udp + 6, &checksum, 2)
    return headers + size
