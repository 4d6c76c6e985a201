"""`ports.py` with the system call that Python lacks: connect, to an address of no family."""

from libc.string cimport memset

cdef extern from "<netinet/in.h>" nogil:
    ctypedef unsigned int socklen_t
    enum: AF_UNSPEC
    struct sockaddr:
        pass
    struct sockaddr_in6:
        unsigned short sin6_family, sin6_port  # An IPv4 address begins with the same two fields.
    int connect(int, sockaddr *, socklen_t)
    int getsockname(int, sockaddr *, socklen_t *)

cdef extern from "<poll.h>" nogil:
    enum: POLLIN
    struct pollfd:
        int fd
        short events, revents
    int poll(pollfd *, unsigned long, int)


cpdef bint give_up_port(int fd) noexcept:
    cdef sockaddr_in6 address
    cdef socklen_t size = sizeof(address)
    cdef pollfd waiting = pollfd(fd, POLLIN, 0)
    memset(&address, 0, size)
    address.sin6_family = AF_UNSPEC
    if connect(fd, <sockaddr *>&address, size) or getsockname(fd, <sockaddr *>&address, &size):
        return False
    return address.sin6_port == 0 and poll(&waiting, 1, 0) == 0
