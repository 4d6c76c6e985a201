"""What a running daemon says of itself. These structures are its JSON.

Names are text with the last dot. `*_ago` and `*_in` are seconds from the moment of the report.
"""

from typing import Literal

from msgspec import Struct, field

# loading: no version yet. current: nothing has failed, and we know of nothing newer but what is being fetched now.
# retrying: the last good version is still answered, but the last attempt failed or a newer one awaits the next.
# expired: the expire timer ran out. failed: no version yet, and the last attempt failed.
ZoneState = Literal["loading", "current", "retrying", "expired", "failed"]
VersionState = Literal["earlier", "served", "waiting"]
ZONE_EVENTS = 20  # Lines of the log that are kept for a zone's page
ROLLBACK = "rollback"  # The source of a version that a rollback brought back


class PrimaryStatus(Struct, kw_only=True):
    """One upstream of one zone. The counts run from the daemon's start."""

    name: str
    address: str
    serial: int | None = None
    success_ago: float | None = None
    error: str | None = None
    error_ago: float | None = None
    transfers: int = 0
    failures: int = 0
    drifted: bool = False  # It has our serial with other content.
    hosts: list[str] = []  # If `address` has a host name: its last known addresses, the one in use first.
    lookup_error: str | None = None
    silent_for: float | None = None  # For so long it has answered no query, for this zone or any other.
    silence: str | None = None  # How the first of those queries failed


class PrimaryTotals(Struct, kw_only=True):
    """One primary. `transfers` and `failures` run from the daemon's start, and include zones that have gone.

    `zones` list it now. While it answers nothing, `cut_off` of them have no other primary that answers, and the first
    of those that are still served expires in `first_expiry_in`.
    """

    address: str
    transfers: int = 0
    failures: int = 0
    zones: int | None = None
    silent_for: float | None = None
    silence: str | None = None
    cut_off: int = 0
    first_expiry_in: float | None = None


class DownstreamStatus(Struct, kw_only=True):
    """A server that we notify, or that has transferred the zone from us.

    `serial` is what it said when it was last asked. `has_followed` says whether it has obeyed the last rollback or
    release, and is None for a server that is not asked that.
    """

    address: str
    notified_serial: int | None = None
    transferred_serial: int | None = None
    error: str | None = None
    serial: int | None = None
    has_followed: bool | None = None


class RollbackStatus(Struct, kw_only=True):
    """A rollback that this server obeys and passes on. `time` is in seconds since 1970, by the author's clock.

    `by` names the server where it was given, and `via` the primary that told us, unless that was here.
    """

    serial: int
    undone_serial: int
    by: str
    via: str | None = None
    time: float
    is_restored: bool


class TransferProgress(Struct, kw_only=True):
    """A transfer or load under way. `expected_bytes` is the size of the version before, where there is one."""

    kind: Literal["AXFR", "IXFR", "file"]
    source: str
    phase: Literal["receiving", "verifying", "comparing"]
    records: int
    bytes: int
    expected_bytes: int | None
    started_ago: float


class CacheStatus(Struct, kw_only=True):
    """Fan-out to one cache: of one zone inside a ZoneStatus, of all zones otherwise."""

    name: str
    protocol: str
    address: str
    confirmed_serial: int | None = None
    backlog: int = 0
    lag: float = 0.0
    confirmed: int = 0
    failures: int = 0
    unsupported: bool = False
    partial: bool = False
    partial_reason: str | None = None
    awaits_peers: bool = False  # It could not pass a flush on to a peer, so it is partial too.
    check_failed: bool = False  # It did not take a trial flush at the last start or reload, and none since.
    software: str | None = None
    error: str | None = None
    error_ago: float | None = None


class ZoneStatus(Struct, kw_only=True):
    """One zone. `error` is why the last attempt failed, and `last_success` how the last good one went.

    It is `updating` while it is served, another version is on its way, and nothing has failed. `held` names
    the command that holds it, and `waiting_serial` is that of a version that max_shrink has kept back.
    """

    name: str
    role: Literal["primary", "secondary"]
    state: ZoneState
    updating: bool = False
    serial: int | None = None
    announced_serial: int | None = None
    records: int = 0
    queries: int = 0  # Since the daemon's start
    soa_expire: int | None = None
    expires_in: float | None = None
    next_attempt_in: float | None = None
    last_success: str | None = None
    last_success_ago: float | None = None
    error: str | None = None
    held: Literal["hold", "rollback"] | None = None
    held_ago: float | None = None
    held_here: bool = False  # A release from another server does not end the hold.
    released_by: str | None = None  # That server has released the zone, and our own hold has outlasted it.
    overrules: str | None = None  # That server's rollback is still passed on, but a command here has set it aside.
    rollback: RollbackStatus | None = None
    lapsed_rollback: RollbackStatus | None = None  # Ours, which followers still obey. Here it has become a plain hold.
    withheld: bool = False  # A produced catalog that is transferred to nobody
    next_step: str | None = None  # What an operator should do, if the zone waits for one
    overdue_for: float | None = None  # Its refresh has waited so long for an answer, which is over SOA refresh.
    waiting_serial: int | None = None
    signatures_expire_in: float | None = None  # Only a signed zone has it. It is negative once they have expired.
    signatures_expire_for: str | None = None  # The owner and type of the RRset that is meant
    signatures_running_out: bool = False  # The signer is overdue. It stays true once they have expired.
    reset_serial: int | None = None  # Of the version that a reset has taken out of service
    damaged: bool = False
    file: str | None = None
    catalog: str | None = None
    added: bool = False  # By `secondaryd add`
    owner: str | None = None
    member_of: str | None = None  # The produced catalog that lists it
    transfer: TransferProgress | None = None
    primaries: list[PrimaryStatus] = []
    downstreams: list[DownstreamStatus] = []
    wait_for: list[str] = []
    caches: list[CacheStatus] = []


class RemovedZoneStatus(Struct, kw_only=True):
    """A zone that is no longer served, and whose data is kept."""

    name: str
    serial: int
    records: int
    removed_ago: float
    purge_in: float


class VersionInfo(Struct, kw_only=True):
    """One version of a zone. `time` is in seconds since 1970. What format 1 did not store is None.

    `step` names the journal's step from the version before, for the commands that read or undo it.
    """

    serial: int
    state: VersionState
    time: float | None = None
    source: str | None = None
    added: int | None = None
    removed: int | None = None
    step: int | None = None


class Verification(Struct, kw_only=True):
    """A check of stored zones against their digests. `damaged` has the cause for each that failed."""

    zones: int = 0
    damaged: dict[str, str] = {}


class RolledBack(Struct):
    """`downstreams` are the addresses of the secondaries that may have the serial that `was` served.

    `signatures_expire_in` is about those that were brought back, and `expires_in` is the zone's expire timer.
    It `spreads` if followers are told of it.
    """

    serial: int
    was: int
    downstreams: list[str]
    signatures_expire_in: int | None = None
    expires_in: float | None = None
    spreads: bool = False


class ResolverStatus(Struct, kw_only=True):
    """The resolver. `counters` run from the daemon's start. Unless it is `responding`, none are known.

    `in_progress` counts its open connections, and the replies that it owes over UDP. `rcodes` counts its responses
    to queries. `latency` says how many of those took at most each number of seconds.
    """

    listen: list[str]
    responding: bool = True
    peers: list[str] = []
    cache_entries: int = 0
    cache_bytes: int = 0
    in_progress: int = 0
    counters: dict[str, int] = {}
    rcodes: dict[str, int] = {}
    latency: dict[str, int] = {}
    latency_microseconds: int = 0


class QueryCounts(Struct, kw_only=True):
    """Authoritative traffic since the daemon's start."""

    udp: int = 0
    tcp: int = 0
    truncated: int = 0
    rate_limited: int = 0
    dropped: int = 0
    rcodes: dict[str, int] = {}
    transfers_out: int = 0
    ipv6: int = 0
    types: dict[str, int] = {}
    bytes_in: int = 0
    bytes_out: int = 0
    notifies: int = 0  # Those that were accepted


class DnstapStatus(Struct, kw_only=True):
    """The counts are of queries, since the daemon's start. `error` is why nothing is being written."""

    path: str
    written: int = 0
    dropped: int = 0
    error: str | None = None


class SeenQuery(Struct, kw_only=True, array_like=True):
    """A line of `tail`. `name` is in wire format. Without an `rcode`, there was no response."""

    time: float
    client: str
    transport: str
    opcode: int
    name: bytes | None
    rtype: int
    rcode: int | None
    size: int
    truncated: bool
    is_for_resolver: bool = False


class SeenQueries(Struct, kw_only=True):
    queries: list[SeenQuery] = []
    skipped: int = 0


class Event(Struct, kw_only=True):
    """A recent line of the log. `time` is in seconds since 1970."""

    time: float
    level: str
    event: str
    values: dict[str, str | int | float | bool] = {}


class XdpInterfaceStatus(Struct, kw_only=True):
    """`path` is how its UDP queries reach us now. Queues that are not in use go to the sockets."""

    name: str
    path: Literal["xdp", "sockets"]
    queues: int = 0
    queues_in_use: int = 0
    dropped: int = 0  # By the kernel, because a worker fell behind
    error: str | None = None  # Why XDP cannot be had


class XdpStatus(Struct, kw_only=True):
    """`received` counts the datagrams that came through XDP."""

    received: int = 0
    interfaces: list[XdpInterfaceStatus] = []


class Status(Struct, kw_only=True):
    """The daemon, with all its zones or the one asked for."""

    version: str
    host: str = ""
    identity: str | None = None  # Its name in a fleet, if that is set
    compiled: bool
    pid: int
    uptime: float
    listen: list[str]
    listen_tls: list[str] = []
    listen_quic: list[str] = []
    workers: int
    addresses_not_up: list[str] = []  # Of every kind of listener. Each is served once the machine has it.
    store_bytes: int = 0
    store_fault: str | None = None  # Why the store is unusable, if it is
    log_dropped: int = 0  # Lines of the main process that the log did not take
    queries: QueryCounts = field(default_factory=QueryCounts)
    zones: list[ZoneStatus] = []
    removed_zones: list[RemovedZoneStatus] = []
    unusable_added_zones: dict[str, str] = {}  # What each needs, that the configuration no longer has.
    caches: list[CacheStatus] = []
    primaries: list[PrimaryTotals] = []
    resolver: ResolverStatus | None = None
    dnstap: DnstapStatus | None = None
    xdp: XdpStatus | None = None
    events: list[Event] = []
    downstreams: list["NotifiedServer"] = []
    last_reload: "ReloadOutcome | None" = None
    is_drained: bool = False


class ShortStatus(Status, kw_only=True):
    """The daemon with its most urgent zones. The others are only counted, by their state."""

    unlisted: dict[ZoneState, int] = {}


class NotifyOutcome(Struct, kw_only=True):
    """`errors` has each server that was sent NOTIFY for the zone, with None if it acknowledged the first try."""

    zone: str
    serial: int | None
    errors: dict[str, str | None] = {}


class RefreshSummary(Struct, kw_only=True):
    """A refresh of all secondary zones: how many there are, how many changed, and why some failed."""

    zones: int = 0
    changed: int = 0
    errors: dict[str, str] = {}


class Added(Struct, kw_only=True):
    """How many zones are new, have other settings now, and had been added just so already."""

    added: int = 0
    replaced: int = 0
    unchanged: int = 0


class ZoneRemoved(Struct):
    """`catalog` goes on serving the zone, if one lists it."""

    catalog: str | None = None


class ReadyStatus(Struct, kw_only=True):
    """Whether the server should be given traffic, and if not, why."""

    ready: bool
    reason: str | None = None


class ReloadOutcome(Struct, kw_only=True):
    """The last reload of the configuration. `error` is why it changed nothing."""

    ago: float
    error: str | None = None


class NotifiedServer(Struct, kw_only=True):
    """A server that we notify, over all its zones. The counts of NOTIFY run from the daemon's start.

    `behind` counts the zones in which it has not been seen with our serial, and `overdue` those in which that has
    lasted over SOA retry. `unknown` counts those for which it takes NOTIFY but refuses queries. `error` is why it does
    not answer at all.
    """

    address: str
    name: str
    zones: int = 0
    behind: int = 0
    behind_for: float = 0.0
    overdue: int = 0
    unknown: int = 0
    examples: list[str] = []
    error: str | None = None
    notifies_acknowledged: int = 0
    notifies_failed: int = 0


class Restarted(Struct, kw_only=True):
    """`pid` is the new main process."""

    version: str
    previous_version: str
    pid: int


class Reloaded(Struct, kw_only=True):
    """What a reload did. `problems` are zone files that kept their last good version."""

    added: list[str] = []
    removed: list[str] = []
    changed: list[str] = []
    problems: list[str] = []
    needs_restart: list[str] = []
    config: str | None = None  # The configuration file that was read.
