cimport cython

from secondaryd.wire.reader cimport Reader
from secondaryd.wire.writer cimport Writer

cdef long DO, HEADER_SIZE, NOERROR, NXDOMAIN, OPCODE_MASK, OPT, QR, TC


cpdef read_request(bytes wire)
cpdef match_reply(query, bytes wire)
cpdef bytes query_to_wire(query)

@cython.locals(section=list, writer=Writer)
cpdef bytes write_message(
    long ident, long flags, question, list answer, list authority, edns, long rcode, long limit
)

cdef _read_header(Reader reader)
cdef _read_question(Reader reader)

@cython.locals(_=long)
cdef list _read_records(Reader reader, long count)

@cython.locals(index=long)
cdef _read_additional(Reader reader, long count, reply)

cdef _record(Reader reader)
cdef _edns(Reader reader)
