"""`batch.Batch` on the rings of an AF_XDP socket. It uses raw pointers, so each method checks its arguments.

It keeps nothing between batches that the rings do not show, so another process can take over at any moment:

- The first frames of the memory are for queries, one for each entry of `fill`. Each that is taken from `rx` goes back
  to `fill` in the same order. So the two rings' counts tell which are still to go back.
- The other frames are for replies, one for each entry of `tx`. One is free once `completion` has counted past it.
"""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from secondaryd.net.mmsg cimport BATCH, Datagram, RawBatch

import socket

from secondaryd.net.batch import send
from secondaryd.net.hosts import pack_ip
from secondaryd.xdp.queue import FRAME_SIZE

cdef extern from "<arpa/inet.h>" nogil:
    uint16_t htons(uint16_t)

cdef extern from "<sys/socket.h>" nogil:
    enum: MSG_DONTWAIT
    ssize_t sendto(int, const void *, size_t, int, const void *, unsigned int)

cdef extern from * nogil:
    enum: ACQUIRE "__ATOMIC_ACQUIRE"
    enum: RELEASE "__ATOMIC_RELEASE"
    uint32_t load "__atomic_load_n"(uint32_t *, int)
    void store "__atomic_store_n"(uint32_t *, uint32_t, int)
    void prefetch "__builtin_prefetch"(const void *)

include "frames.pxi"

cdef enum:
    IP_PKTINFO = 8

cdef struct Descriptor:  # An entry of `rx` or `tx`. Those of the other rings are only the address.
    uint64_t address
    uint32_t size, options

cdef struct Ring:  # Its counts run on for ever, and wrap.
    uint32_t *producer
    uint32_t *consumer
    void *entries
    uint32_t size


cdef Ring ring_in(parts, size_t entry_size) except *:
    cdef uint8_t[::1] producer = parts.producer, consumer = parts.consumer, entries = parts.entries
    cdef uint32_t size = len(entries) // entry_size
    if len(producer) != 4 or len(consumer) != 4 or not size or size & size - 1:
        raise ValueError("not a ring")
    return Ring(<uint32_t *>&producer[0], <uint32_t *>&consumer[0], &entries[0], size)


@cython.final
cdef class XdpBatch(RawBatch):
    """A reply that is too large for one frame, or finds none free, goes through the listener of its address."""

    cdef object mappings
    cdef dict listeners
    cdef int fd
    cdef uint8_t *memory
    cdef size_t frame_size, longest
    cdef Ring rx, tx, fill, completion
    cdef uint32_t written, completed  # Replies, as `tx` and `completion` count them

    def __init__(self, int fd, memory, rings, size_t mtu, listeners):
        cdef uint8_t[::1] frames = memory
        self.mappings = memory, rings
        self.fd = fd
        self.memory = &frames[0]
        self.frame_size = FRAME_SIZE
        self.longest = min(ETHERNET + mtu, self.frame_size)
        self.rx = ring_in(rings.rx, sizeof(Descriptor))
        self.tx = ring_in(rings.tx, sizeof(Descriptor))
        self.fill = ring_in(rings.fill, sizeof(uint64_t))
        self.completion = ring_in(rings.completion, sizeof(uint64_t))
        if self.rx.size != self.fill.size or <size_t>len(frames) < (self.rx.size + self.tx.size) * self.frame_size:
            raise ValueError("the rings do not match the memory")
        self.listeners = {(pack_ip(sock.getsockname()[0]), sock.getsockname()[1]): sock for sock in listeners}
        self.written = self.tx.producer[0]
        self.flush()  # A worker that was killed may have left a batch. That is dropped, in case it was the cause.

    cpdef int receive(self) except -1:
        """A frame that is damaged becomes an empty datagram, so it is counted like any other that gets no reply."""
        cdef uint32_t first = self.rx.consumer[0]
        cdef int index, count = min(load(self.rx.producer, ACQUIRE) - first, <uint32_t>BATCH)
        cdef Descriptor *frames = <Descriptor *>self.rx.entries
        cdef Descriptor frame
        for index in range(count):
            frame = frames[first + index & self.rx.size - 1]
            prefetch(self.memory + frame.address)
            prefetch(self.memory + frame.address + 64)
        for index in range(count):
            frame = frames[first + index & self.rx.size - 1]
            if not (self.is_inside(frame) and read_frame(self.memory + frame.address, frame.size, &self.datagrams[index])):
                self.datagrams[index] = Datagram(&NO_FRAME[ETHERNET + IPV4 + UDP], 0, &NO_FRAME[0], 4)
        store(self.rx.consumer, first + count, RELEASE)
        self.received = count
        self.note_completions()
        return count

    cdef inline bint is_inside(self, Descriptor frame) noexcept:
        cdef uint64_t end = self.rx.size * self.frame_size
        return frame.address < end and frame.size <= end - frame.address

    cdef void note_completions(self) noexcept:
        self.completed = load(self.completion.producer, ACQUIRE)
        store(self.completion.consumer, self.completed, RELEASE)

    cpdef listener(self, int index):
        cdef Datagram *datagram = self.datagram(index)
        port = get16(datagram.data - UDP + 2)
        return self.listeners.get((destination(datagram), port)) or self.listeners.get((bytes(datagram.source_size), port))

    def route(self, int index):
        cdef Datagram *datagram = self.datagram(index)
        port = get16(datagram.data - UDP)
        if datagram.source_size == 4:
            peer = socket.inet_ntop(socket.AF_INET, self.source(index)), port
            return peer, [(int(socket.IPPROTO_IP), IP_PKTINFO, bytes(4) + 2 * destination(datagram))]
        peer = socket.inet_ntop(socket.AF_INET6, self.source(index)), port, 0, 0
        return peer, [(int(socket.IPPROTO_IPV6), int(socket.IPV6_PKTINFO), destination(datagram) + bytes(4))]

    cdef int queue(self, int index, const uint8_t *reply, size_t size) except -1:
        cdef Datagram *query = &self.datagrams[index]
        if headers_size(query) + size > self.longest or self.written - self.completed >= self.tx.size:
            listener = self.listener(index)
            if listener is not None:
                send(listener, reply[:size], self.route(index))
            return 0
        cdef uint32_t place = self.written & self.tx.size - 1
        cdef uint64_t address = (self.rx.size + place) * self.frame_size
        (<Descriptor *>self.tx.entries)[place] = Descriptor(address, write_reply(self.memory + address, query, reply, size), 0)
        self.written += 1
        return 0

    cpdef flush(self):
        """Afterwards the batch is empty, since its frames are the kernel's again."""
        self.received = 0
        self.give_back_frames()
        store(self.tx.producer, self.written, RELEASE)
        cdef uint32_t before, taken = load(self.tx.consumer, ACQUIRE)
        while taken != self.written:  # One call sends only so many. What the device has no room for, a poll sends.
            sendto(self.fd, NULL, 0, MSG_DONTWAIT, NULL, 0)
            before = taken
            taken = load(self.tx.consumer, ACQUIRE)
            if taken == before:
                break

    cdef void give_back_frames(self) noexcept:
        cdef uint32_t place, offered = self.fill.producer[0]
        cdef uint32_t end = self.rx.consumer[0] + self.fill.size
        while offered != end:
            place = offered & self.fill.size - 1
            (<uint64_t *>self.fill.entries)[place] = (<Descriptor *>self.rx.entries)[place].address & ~(self.frame_size - 1)
            offered += 1
        store(self.fill.producer, offered, RELEASE)


cdef uint8_t NO_FRAME[ETHERNET + IPV4 + UDP + 1]


cdef bytes destination(const Datagram *datagram):
    return datagram.source[datagram.source_size : 2 * datagram.source_size]


def reply_frame(bytes frame not None, bytes reply not None):
    """The sender and datagram in a frame, and the frame that carries a reply; None if it is damaged.

    It works on copies with no byte to spare, so that AddressSanitizer sees any that is touched outside them.
    """
    cdef Datagram query
    cdef uint8_t *incoming = <uint8_t *>malloc(len(frame) or 1)
    cdef uint8_t *outgoing = NULL
    try:
        if not incoming:
            raise MemoryError
        memcpy(incoming, <const char *>frame, len(frame))
        if not read_frame(incoming, len(frame), &query):
            return None
        outgoing = <uint8_t *>malloc(headers_size(&query) + len(reply))
        if not outgoing:
            raise MemoryError
        size = write_reply(outgoing, &query, reply, len(reply))
        return query.source[: query.source_size], query.data[: query.size], outgoing[:size]
    finally:
        free(incoming)
        free(outgoing)
