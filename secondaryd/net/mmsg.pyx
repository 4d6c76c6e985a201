"""`batch.Batch` with recvmmsg and sendmmsg. It uses raw pointers, so each method checks its arguments."""

cimport cython
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport uint8_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from secondaryd.net.batch cimport Batch

import socket

cdef extern from "<netinet/in.h>" nogil:
    enum: AF_INET, IPPROTO_IP
    struct in_addr:
        pass
    struct in6_addr:
        pass
    struct sockaddr_in:
        in_addr sin_addr
    struct sockaddr_in6:
        unsigned short sin6_family, sin6_port
        unsigned int sin6_scope_id
        in6_addr sin6_addr
    struct in_pktinfo:
        int ipi_ifindex
    unsigned short ntohs(unsigned short)

cdef extern from "<sys/socket.h>" nogil:
    enum: MSG_DONTWAIT
    struct iovec:
        void *iov_base
        size_t iov_len
    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level, cmsg_type
    struct msghdr:
        void *msg_name
        unsigned int msg_namelen
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len
    cmsghdr *CMSG_FIRSTHDR(msghdr *)
    unsigned char *CMSG_DATA(cmsghdr *)
    size_t CMSG_LEN(size_t)
    int recvmmsg(int, mmsghdr *, unsigned int, int, void *)
    int sendmmsg(int, mmsghdr *, unsigned int, int)

cdef enum:
    CACHE_LINE = 64

cdef struct Slot:
    sockaddr_in6 address
    size_t control[8]
    iovec incoming, outgoing
    uint8_t *packet


cdef class RawBatch(Batch):
    """A batch that compiled code can read in place. A subclass fills in `datagrams`, and queues replies."""

    cdef Datagram *datagram(self, int index) except NULL:
        if not 0 <= index < self.received:
            raise IndexError("no such datagram in this batch")
        return &self.datagrams[index]

    cpdef bytes packet(self, int index):
        cdef Datagram *datagram = self.datagram(index)
        return datagram.data[:datagram.size]

    cpdef bytes source(self, int index):
        cdef Datagram *datagram = self.datagram(index)
        return datagram.source[:datagram.source_size]

    cpdef reply(self, int index, data, Py_ssize_t size):
        self.datagram(index)
        if not isinstance(data, (bytearray, bytes)):
            raise TypeError("a reply is bytes")
        if not 0 <= size <= min(len(data), MAX_DATAGRAM):
            raise ValueError("the reply does not fit the batch")
        self.queue(index, data, size)

    cdef int queue(self, int index, const uint8_t *reply, size_t size) except -1:
        raise NotImplementedError


@cython.final
cdef class MmsgBatch(RawBatch):
    cdef int fd, queued, filled
    cdef Slot slots[BATCH]
    cdef mmsghdr incoming[BATCH]
    cdef mmsghdr outgoing[BATCH]
    cdef char replies[BATCH * MAX_DATAGRAM]
    cdef uint8_t *packets

    def __cinit__(self, sock, unsigned short largest=MAX_DATAGRAM):
        cdef size_t stride = largest + 2 * CACHE_LINE - largest % CACHE_LINE  # No power of two, for the cache's sake
        self.packets = <uint8_t *>calloc(BATCH, stride)  # A page costs nothing until a datagram reaches it.
        if not self.packets:
            raise MemoryError
        for i in range(BATCH):
            self.slots[i].packet = self.packets + i * stride
            self.slots[i].incoming.iov_len = largest

    def __dealloc__(self):
        free(self.packets)

    def __init__(self, sock, largest=MAX_DATAGRAM):
        self._socket = sock
        self.fd = sock.fileno()
        for i in range(BATCH):
            self.slots[i].incoming.iov_base = self.slots[i].packet
            self.incoming[i].msg_hdr.msg_name = &self.slots[i].address
            self.incoming[i].msg_hdr.msg_iov = &self.slots[i].incoming
            self.incoming[i].msg_hdr.msg_iovlen = 1
            self.incoming[i].msg_hdr.msg_control = self.slots[i].control
            self.clear(i)

    cdef void clear(self, int i) noexcept:
        self.incoming[i].msg_hdr.msg_namelen = sizeof(sockaddr_in6)
        self.incoming[i].msg_hdr.msg_controllen = sizeof(self.slots[i].control)

    cdef Slot *slot(self, int index) except NULL:
        self.datagram(index)
        return &self.slots[index]

    cpdef int receive(self) except -1:
        cdef int i
        cdef cmsghdr *control
        for i in range(self.received):
            self.clear(i)
        self.queued = self.filled = 0
        self.received = max(0, recvmmsg(self.fd, self.incoming, BATCH, MSG_DONTWAIT, NULL))
        for i in range(self.received):
            control = CMSG_FIRSTHDR(&self.incoming[i].msg_hdr)
            if control and control.cmsg_level == IPPROTO_IP:
                (<in_pktinfo *>CMSG_DATA(control)).ipi_ifindex = 0
            self.describe(&self.datagrams[i], &self.slots[i], self.incoming[i].msg_len)
        return self.received

    cdef void describe(self, Datagram *datagram, Slot *slot, size_t size) noexcept:
        if slot.address.sin6_family == AF_INET:
            datagram[0] = Datagram(&slot.packet[0], size, <uint8_t *>&(<sockaddr_in *>&slot.address).sin_addr, 4)
        else:
            datagram[0] = Datagram(&slot.packet[0], size, <uint8_t *>&slot.address.sin6_addr, 16)

    cpdef bytes source(self, int index):
        cdef Slot *slot = self.slot(index)
        cdef bytes address = self.datagrams[index].source[:self.datagrams[index].source_size]
        if slot.address.sin6_family == AF_INET or not slot.address.sin6_scope_id:
            return address
        return address + (<object>slot.address.sin6_scope_id).to_bytes(4, "big")

    def route(self, int index):
        cdef Slot *slot = self.slot(index)
        address = socket.inet_ntop(slot.address.sin6_family, self.source(index)[:16]), ntohs(slot.address.sin6_port)
        if slot.address.sin6_family != AF_INET:
            address += 0, slot.address.sin6_scope_id
        cdef cmsghdr *control = CMSG_FIRSTHDR(&self.incoming[index].msg_hdr)
        if not control:
            return address, []
        data = (<char *>CMSG_DATA(control))[:control.cmsg_len - CMSG_LEN(0)]
        return address, [(control.cmsg_level, control.cmsg_type, data)]

    cdef int queue(self, int index, const uint8_t *reply, size_t size) except -1:
        cdef Slot *slot = &self.slots[index]
        if self.queued == BATCH:
            raise ValueError("the reply does not fit the batch")
        slot.outgoing.iov_base = memcpy(self.replies + self.filled, reply, size)
        slot.outgoing.iov_len = size
        self.outgoing[self.queued].msg_hdr = self.incoming[index].msg_hdr
        self.outgoing[self.queued].msg_hdr.msg_iov = &slot.outgoing
        self.filled += size
        self.queued += 1
        return 0

    cpdef flush(self):
        cdef int done = 0, sent
        while done < self.queued:
            sent = sendmmsg(self.fd, self.outgoing + done, self.queued - done, MSG_DONTWAIT)
            if sent > 0:
                done += sent
            elif errno == EAGAIN:
                break
            elif errno != EINTR:
                done += 1  # One unreachable peer must not cost the others their replies.
        self.queued = self.filled = 0
