cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.rrset cimport RRset
from secondaryd.wire.dnssec cimport Keys, Rrsig


@cython.locals(rrsig=Rrsig, checks=long, key=bytes, code=object)
cpdef Rrsig check(RRset rrset, bytes zone, Keys keys, double wall, double max_skew, Budget budget)
