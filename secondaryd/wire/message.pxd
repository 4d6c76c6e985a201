cimport cython

from secondaryd.wire.reader cimport Reader
from secondaryd.wire.writer cimport Writer

cdef long DO, HEADER_SIZE, NOERROR, NXDOMAIN, OPCODE_MASK, OPT, QR, TC, TSIG


@cython.final
cdef class Message:
    cdef public long id, flags, opcode, rcode
    cdef public object question, answer, authority, additional, edns, signature

    cpdef bytes to_wire(self, long limit=*)


@cython.locals(reader=Reader, index=long, count=long)
cpdef Message read_message(bytes wire)
cpdef Message match_reply(Message query, bytes wire)

@cython.locals(section=list, writer=Writer)
cpdef bytes write_message(
    long ident, long flags, question, tuple sections, edns, long rcode, long limit
)

cdef _write_edns(Writer writer, edns, long rcode)
cdef Message _read_header(Reader reader)
cdef _read_question(Reader reader)

@cython.locals(_=long)
cdef list _read_records(Reader reader, long count)

cdef list _read_section(Reader reader, long count)

@cython.locals(index=long)
cdef _read_additional(Reader reader, long count, Message reply)

@cython.locals(reader=Reader)
cdef tuple _options_in(bytes rdata)

cdef _record(Reader reader)
cdef _edns(Reader reader)
