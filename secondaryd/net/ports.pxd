cpdef bint give_up_port(int fd) noexcept
