"""Files that exist only in memory, on any build of Python."""

import os

_CLOSE_ON_EXEC = 1
_SHARED_MEMORY = "/dev/shm"


def memory_file(name: str) -> int:
    """The descriptor of a new, empty file that has no path. `name` shows in /proc. Raises OSError.

    A Python that was built for a C library before glibc 2.27, as conda-forge's is, lacks `os.memfd_create`.
    """
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)
    if not hasattr(libc, "memfd_create"):
        return os.open(_SHARED_MEMORY, os.O_TMPFILE | os.O_RDWR | os.O_EXCL, 0o600)
    descriptor: int = libc.memfd_create(name.encode(), _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor
