from secondaryd.wire.writer cimport Writer

cpdef tuple append_plain(Writer writer, bytes rows, Py_ssize_t at, bytes origin, Py_ssize_t full)
