# Finds zones as `ZoneIndex` does, and names as `ZoneView` does.
#
# A search here never reads the store itself. It says which key it needs next, and is continued once that has been
# sought. So the searches of a whole batch can share each `PageCursor.seek_all`.
#
# Declined: names outside our zones, zones without a version, DNAME, and labels whose keys need escapes.

from secondaryd.store import header
from secondaryd.store.data import keys

cdef enum:
    ID_SIZE = 6
    PREFIX_SIZE = 7
    OPEN_ZONES = 1024
    KNOWN_COUNTS = 1 << 16
    SMALL_ZONE = 64  # Records. In a zone of no more, a name is likely to be a few keys after the apex.

assert (ID_SIZE, PREFIX_SIZE, 0) == (keys.ID_SIZE, keys.PREFIX_SIZE, keys.NAMES)
cdef size_t GENERATION_AT = header.GENERATION_AT, DEADLINE_AT = header.DEADLINE_AT, VERSION_AT = header.VERSION_AT
cdef size_t RECORDS_AT = header.RECORDS_AT

cdef struct Zone:  # Its pointers are into the store's pages, so it lasts as long as one view.
    Span origin
    Node apex
    Step place  # That of the apex
    bint is_small
    uint8_t prefix[8]  # Of its keys
    double deadline
    int64_t version
    uint32_t minimum  # The SOA record's last field
    uint32_t count_at

cdef struct Slot:  # For an open zone
    uint32_t mark  # The hash of its name
    uint32_t last_batch

cdef struct KnownCount:  # Where `ZoneCounts` counts the zone of a generation. That outlasts the view.
    uint32_t generation  # The bits that its place in the table does not give, plus 1
    uint32_t count_at

cdef enum Outcome:
    SEEKING  # For a name
    SEEKING_WILDCARD
    FOUND
    CUT
    FROM_WILDCARD
    MISSING
    UNUSUAL

cdef struct Walk:  # Down from the apex. `node` is the last that was reached, and `at` is where its name starts in ours.
    Outcome outcome
    Node node
    Step place  # That of `node`
    size_t at, key_size
    Seek seek
    uint8_t key[PREFIX_SIZE + MAX_NAME + 2 + KEY_SLACK]

cdef enum Stage:
    FINDING_ZONE
    READING_APEX
    WALKING
    READY
    LEFT  # To the responder

cdef struct Job:
    Stage stage
    size_t origin_at
    uint32_t mark
    int depth  # How many labels the name has from `origin_at` on
    bint is_recalled  # Whether its zone is sought at known places
    ZonePlaces places
    Zone *zone
    Zone opened
    Walk walk
    Question question


cdef inline bytes origin_of(Zone *zone):
    return zone.origin.data[: zone.origin.size]


cdef inline bint write_key(Walk *walk, Zone *zone, Span name) noexcept:
    """See `wire.name.write_key`. False if it would need an escape."""
    cdef size_t i, length, at = 0, end = name.size - zone.origin.size
    cdef uint8_t *out = &walk.key[PREFIX_SIZE + end]
    cdef bint is_plain = True
    memcpy(walk.key, zone.prefix, 8)
    walk.key_size = PREFIX_SIZE + end
    while at < end:
        length = name.data[at]
        out -= length + 1
        for i in range(length):
            out[i] = fold(name.data[at + 1 + i])
            is_plain &= out[i] > 1
        out[length] = 0
        at += length + 1
    walk.seek.key = Span(&walk.key[0], walk.key_size)
    return is_plain


cdef inline void begin_walk(Walk *walk, Zone *zone, Span name) noexcept:
    walk.node = zone.apex
    walk.at = name.size - zone.origin.size
    walk.place = walk.seek.place = zone.place
    if not zone.is_small:
        walk.seek.place.page = NULL
    if not walk.at:
        walk.outcome = FOUND
    elif write_key(walk, zone, name):
        walk.outcome = SEEKING
        take_next_label(walk)
    else:
        walk.outcome = UNUSUAL


cdef inline void take_next_label(Walk *walk) noexcept:
    cdef size_t end = walk.key_size - walk.at
    while walk.key[end]:
        end += 1
    walk.seek.key.size = end + 1


cdef inline bint read_sought(Seek *seek, Node *node) noexcept:
    """Read the node of a name that exists. If only names below it were found, it is empty."""
    return read_node(seek.value if seek.found.size == seek.key.size else Span(NULL, 0), node)


cdef void continue_walk(Walk *walk) noexcept:
    cdef Seek *seek = &walk.seek
    if walk.outcome == SEEKING_WILDCARD:
        if not starts_with(seek.found, seek.key):
            walk.outcome = MISSING
        else:
            walk.outcome = FROM_WILDCARD if read_sought(seek, &walk.node) else UNUSUAL
    elif not starts_with(seek.found, seek.key):
        seek_wildcard(walk)
    else:
        while walk.outcome == SEEKING and starts_with(seek.found, seek.key):
            step_down(walk)


cdef inline void step_down(Walk *walk) noexcept:
    walk.at = walk.key_size - walk.seek.key.size
    walk.place = walk.seek.place
    if not read_sought(&walk.seek, &walk.node):
        walk.outcome = UNUSUAL
    elif has(&walk.node, NS):
        walk.outcome = CUT
    elif not walk.at:
        walk.outcome = FOUND
    elif has(&walk.node, DNAME):
        walk.outcome = UNUSUAL
    else:
        take_next_label(walk)


cdef inline void seek_wildcard(Walk *walk) noexcept:
    cdef size_t encloser_end = walk.key_size - walk.at
    walk.outcome = SEEKING_WILDCARD
    walk.key[encloser_end] = b"*"
    walk.key[encloser_end + 1] = 0
    walk.seek.key.size = encloser_end + 2
    walk.seek.place = walk.place


cdef inline bint is_seeking(Walk *walk) noexcept:
    return walk.outcome in (SEEKING, SEEKING_WILDCARD)


cdef int walk_alone(PageCursor nodes, Walk *walk, Zone *zone, Span name) except -1:
    cdef Seek *seek = &walk.seek
    begin_walk(walk, zone, name)
    while is_seeking(walk):
        nodes.seek_all(&seek, 1)
        continue_walk(walk)
    return 0


cdef int get_alone(PageCursor nodes, Walk *walk, Zone *zone, Span name, Step above) except -1:
    """See `ZoneView.get`. `above` is the place of a name that this one is within."""
    cdef Seek *seek = &walk.seek
    walk.outcome = UNUSUAL
    if write_key(walk, zone, name):
        seek.place = above
        nodes.seek_all(&seek, 1)
        if not starts_with(seek.found, seek.key):
            walk.outcome = MISSING
        elif read_sought(seek, &walk.node):
            walk.outcome = FOUND
    return 0


@cython.final
cdef class Finder:
    """Takes each job of a batch to READY or LEFT. Zones stay open until the view changes, or another takes the slot."""

    cdef ZoneIndex index
    cdef PageCursor headers, nodes
    cdef ZoneCounts counts
    cdef KnownPlaces known_places
    cdef Job *jobs
    cdef Zone *zones
    cdef KnownCount *known_counts
    cdef Slot slots[OPEN_ZONES]
    cdef uint32_t batch  # Counted from 1 in each view

    def __cinit__(self, ZoneCounts counts):
        self.counts = counts
        self.known_places = KnownPlaces()
        self.jobs = <Job *>calloc(BATCH, sizeof(Job))
        self.zones = <Zone *>calloc(OPEN_ZONES, sizeof(Zone))
        self.known_counts = <KnownCount *>calloc(KNOWN_COUNTS, sizeof(KnownCount))
        if not (self.jobs and self.zones and self.known_counts):
            raise MemoryError

    def __dealloc__(self):
        free(self.jobs)
        free(self.zones)
        free(self.known_counts)

    cdef bint read_from(self, ZoneIndex index) except -1:
        """Whether the view's pages can be read."""
        if index is not self.index:
            self.index = index
            self.batch = 0
            self.known_places.forget_all()
            self.headers = self.nodes = None
            if index is not None and isinstance(index._headers, PageCursor) and isinstance(index._nodes, PageCursor):
                self.headers = index._headers
                self.nodes = index._nodes
        return self.nodes is not None

    cdef int find_all(self, Datagram *datagrams, int count) except -1:
        cdef int i
        self.batch += 1
        if self.batch <= 1:  # A new view, or the count has wrapped.
            memset(self.slots, 0, sizeof(self.slots))
            self.batch = 1
        for i in range(count):
            if read_question(&datagrams[i], &self.jobs[i].question):
                self.begin(&self.jobs[i])
            else:
                self.jobs[i].stage = LEFT
        for i in range(count):
            self.find_zone(&self.jobs[i])
        self.complete(FINDING_ZONE, count)
        self.complete(READING_APEX, count)
        self.complete(WALKING, count)
        return 0

    cdef int complete(self, Stage stage, int count) except -1:
        """Seek and continue, until no job is at this stage."""
        cdef Job *waiting[BATCH]
        cdef Seek *seeks[BATCH]
        cdef int i, left = count
        for i in range(count):
            waiting[i] = &self.jobs[i]
        while True:
            count = left
            left = 0
            for i in range(count):
                waiting[left] = waiting[i]
                seeks[left] = &waiting[i].walk.seek
                left += waiting[i].stage == stage
            if not left:
                return 0
            (self.headers if stage == FINDING_ZONE else self.nodes).seek_all(seeks, left)
            for i in range(left):
                if stage == WALKING:
                    continue_walk(&waiting[i].walk)
                    note_progress(waiting[i])
                elif waiting[i].is_recalled and not is_same(seeks[i].found, seeks[i].key):
                    waiting[i].is_recalled = False
                    seeks[i].place.page = NULL
                elif stage == FINDING_ZONE:
                    self.read_header(waiting[i])
                else:
                    self.read_apex(waiting[i])

    cdef inline void begin(self, Job *job) noexcept:
        cdef size_t at = 0
        job.origin_at = job.depth = 0
        while job.question.name[at]:
            at += job.question.name[at] + 1
            job.depth += 1
        self.choose_suffix(job)

    cdef inline void choose_suffix(self, Job *job) noexcept:
        """The longest suffix that is left, among those with as many labels as some zone's name."""
        cdef Bytes depths = self.index._depths
        while job.depth >= 0 and not (job.depth < len(self.index._depths) and depths[job.depth]):
            shorten(job)
        if job.depth < 0:
            job.stage = LEFT
        else:
            job.stage = FINDING_ZONE
            job.mark = hash_of(tail(qname_of(&job.question), job.origin_at))
            prefetch(self.known_places.bucket_of(job.mark))

    cdef void find_zone(self, Job *job) noexcept:
        """Enter the zone of that suffix if it is open, or else say where to seek it."""
        if job.stage == LEFT:
            return
        cdef Span origin = tail(qname_of(&job.question), job.origin_at)
        cdef Slot *slot = &self.slots[job.mark % OPEN_ZONES]
        cdef Zone *zone = &self.zones[job.mark % OPEN_ZONES]
        if slot.last_batch and slot.mark == job.mark and is_same(zone.origin, origin):
            slot.last_batch = self.batch
            enter_zone(job, zone)
            return
        cdef ZonePlaces *known = self.known_places.find(job.mark)
        job.walk.seek.key = origin
        job.walk.seek.place.page = NULL
        job.is_recalled = known != NULL
        if known:
            job.places = known[0]
            job.walk.seek.place = to_step(self.headers, known.header)

    cdef void read_header(self, Job *job) noexcept:
        cdef Seek *seek = &job.walk.seek
        cdef Zone *zone = &job.opened
        cdef uint64_t deadline
        if not is_same(seek.found, seek.key):
            shorten(job)
            self.choose_suffix(job)
            self.find_zone(job)
        elif seek.value.size < VERSION_AT + 8:
            job.stage = LEFT
        else:
            zone.origin = seek.found
            memcpy(zone.prefix, seek.value.data + GENERATION_AT, ID_SIZE)
            deadline = get64(seek.value.data + DEADLINE_AT)
            memcpy(&zone.deadline, &deadline, 8)
            zone.version = get64(seek.value.data + VERSION_AT)
            zone.is_small = get64(seek.value.data + RECORDS_AT) <= SMALL_ZONE
            zone.minimum = get32(seek.value.data + seek.value.size - 4)
            write_key(&job.walk, zone, zone.origin)
            job.places.header = to_place(self.headers, seek.place)
            seek.place = to_step(self.nodes, job.places.apex) if job.is_recalled else Step(NULL, 0, 0)
            prefetch(&self.known_counts[generation_of(zone) % KNOWN_COUNTS])
            job.stage = READING_APEX

    cdef int read_apex(self, Job *job) except -1:
        cdef Seek *seek = &job.walk.seek
        cdef Zone *zone = &job.opened
        job.stage = LEFT
        if not (starts_with(seek.found, seek.key) and read_sought(seek, &zone.apex)):
            return 0
        if has(&zone.apex, DNAME) or not has(&zone.apex, SOA):
            return 0
        zone.place = seek.place
        if not job.is_recalled:
            job.places.mark = job.mark
            job.places.apex = to_place(self.nodes, zone.place)
            self.known_places.add(job.places)
        if self.counts is not None:
            self.find_count(zone)
        if self.slots[job.mark % OPEN_ZONES].last_batch != self.batch:  # Or another job is using that zone.
            self.slots[job.mark % OPEN_ZONES] = Slot(job.mark, self.batch)
            self.zones[job.mark % OPEN_ZONES] = zone[0]
        enter_zone(job, zone)
        return 0

    cdef inline int find_count(self, Zone *zone) except -1:
        cdef uint64_t generation = generation_of(zone)
        cdef KnownCount *known = &self.known_counts[generation % KNOWN_COUNTS]
        if known.generation != generation // KNOWN_COUNTS + 1:
            known[0] = KnownCount(generation // KNOWN_COUNTS + 1, self.counts.claim(origin_of(zone)))
        zone.count_at = known.count_at
        prefetch(&self.counts._words[zone.count_at])
        return 0


cdef inline uint64_t generation_of(Zone *zone) noexcept:
    return get64(zone.prefix) >> 16


cdef inline uint32_t hash_of(Span origin) noexcept:
    """A collision costs one opening, so it need not be secret."""
    cdef uint64_t mixed = origin.size, odd = 0x9E3779B97F4A7C15U
    cdef size_t at = 0
    while at + 8 <= origin.size:
        mixed = (mixed ^ mixed >> 32 ^ word_at(origin.data + at)) * odd
        at += 8
    while at < origin.size:
        mixed = (mixed << 8 | mixed >> 56) ^ origin.data[at]
        at += 1
    return (mixed ^ mixed >> 32) * odd >> 32


cdef inline void shorten(Job *job) noexcept:
    job.origin_at += job.question.name[job.origin_at] + 1
    job.depth -= 1


cdef inline void enter_zone(Job *job, Zone *zone) noexcept:
    job.zone = zone
    begin_walk(&job.walk, zone, qname_of(&job.question))
    note_progress(job)


cdef inline void note_progress(Job *job) noexcept:
    job.stage = WALKING if is_seeking(&job.walk) else READY
