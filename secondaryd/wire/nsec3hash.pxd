cpdef bytes nsec3_hash(bytes name, bytes salt, unsigned short iterations)
cdef int hash_into(
    unsigned char *digest, const unsigned char *name, size_t size,
    const unsigned char *salt, size_t salt_size, int iterations
) except -1
