cpdef bytes nsec3_hash(bytes name, bytes salt, unsigned short iterations)
