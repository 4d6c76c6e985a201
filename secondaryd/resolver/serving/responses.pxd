from secondaryd.wire.message cimport write_message
from secondaryd.resolver.request cimport Request
from secondaryd.resolver.result cimport Result
from secondaryd.wire.rdata cimport is_meta

cdef long A, AA, AAAA, AD, ANY, AXFR, CD, FORMERR, HEADER_SIZE, IN, IXFR, MAX_MESSAGE, NOTIMP, OPT, OPTION_KEEPALIVE
cdef long OPTION_NSID, OPTION_PADDING, PADDING_BLOCK, QR, RA, RD, REFUSED, TC, TSIG


cpdef bytes rejection(Request request)
cpdef bytes render(Request request, question, Result result, settings)
cdef list _rotated(list answer, long ident)
cdef long _room(Request request, long payload) except? -1
cdef tuple _options(Request request, Result result, settings)
cpdef bytes bare_reply(bytes packet, long rcode)
