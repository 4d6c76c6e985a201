from secondaryd.resolver.messages cimport write_message
from secondaryd.resolver.result cimport Result
from secondaryd.wire.rdata cimport is_meta

cdef long AD, ANY, AXFR, CD, FORMERR, HEADER_SIZE, IN, IXFR, MAX_MESSAGE, NOTIMP, OPT, OPTION_KEEPALIVE, OPTION_NSID
cdef long OPTION_PADDING, QR, RA, RD, REFUSED, TC, TSIG


cpdef bytes rejection(request)
cpdef bytes render(request, question, Result result, settings)
cdef long _room(request, long payload) except? -1
cdef tuple _options(request, Result result, settings)
cpdef bytes bare_reply(bytes packet, long rcode)
