# Where zones were found earlier in one view of the store. With many zones, that saves most queries both searches.
#
# A zone is known only by the hash of its name. So a place counts only if the very key that is sought is there.

cdef enum:
    PLACE_BUCKETS = 1 << 14
    BUCKET_ZONES = 3  # A bucket is then one line of the processor's cache.
    PAGE_SHIFT = 9  # No page is smaller.

cdef struct Place:  # A `Step` in half the room
    uint32_t page
    uint16_t count, index

cdef struct ZonePlaces:
    uint32_t mark
    Place header, apex

cdef struct Bucket:
    uint32_t view
    ZonePlaces zones[BUCKET_ZONES]  # The newest first. An unused one has no header.


cdef inline Place to_place(PageCursor cursor, Step step) noexcept:
    """Its count is 0 if the page lies too far into the file."""
    cdef uint64_t page = step.page - cursor.mapping.start >> PAGE_SHIFT
    return Place(page, 0 if page >> 32 else step.count, step.index)


cdef inline Step to_step(PageCursor cursor, Place place) noexcept:
    return Step(cursor.mapping.start + (<size_t>place.page << PAGE_SHIFT), place.count, place.index)


@cython.final
cdef class KnownPlaces:
    cdef void *memory
    cdef Bucket *buckets
    cdef uint32_t view  # Counted from 1. A bucket of another view is empty.

    def __cinit__(self):
        self.memory = calloc(PLACE_BUCKETS + 1, sizeof(Bucket))
        if not self.memory:
            raise MemoryError
        self.buckets = <Bucket *>(<size_t>self.memory + sizeof(Bucket) - <size_t>self.memory % sizeof(Bucket))
        self.view = 1

    def __dealloc__(self):
        free(self.memory)

    cdef void forget_all(self) noexcept:
        self.view += 1
        if not self.view:
            memset(self.buckets, 0, PLACE_BUCKETS * sizeof(Bucket))
            self.view = 1

    cdef inline Bucket *bucket_of(self, uint32_t mark) noexcept:
        return &self.buckets[mark % PLACE_BUCKETS]

    cdef inline ZonePlaces *find(self, uint32_t mark) noexcept:
        cdef Bucket *bucket = self.bucket_of(mark)
        cdef int i
        if bucket.view == self.view:
            for i in range(BUCKET_ZONES):
                if bucket.zones[i].mark == mark and bucket.zones[i].header.count:
                    return &bucket.zones[i]
        return NULL

    cdef inline void add(self, ZonePlaces places) noexcept:
        cdef Bucket *bucket = self.bucket_of(places.mark)
        cdef int i
        if self.find(places.mark):
            return
        if bucket.view != self.view:
            memset(bucket, 0, sizeof(Bucket))
            bucket.view = self.view
        for i in range(BUCKET_ZONES - 1, 0, -1):
            bucket.zones[i] = bucket.zones[i - 1]
        bucket.zones[0] = places
