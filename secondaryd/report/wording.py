"""Status in words, the same on the command line and on the status page."""

from collections import Counter

from secondaryd.report import advice
from secondaryd.report.health import is_cut_off, is_running_out, lacks_workers, of_cache
from secondaryd.report.readable import plural, printable, short_name, size, span
from secondaryd.status import (
    CacheStatus,
    DnstapStatus,
    DownstreamStatus,
    NotifiedServer,
    PrimaryStatus,
    PrimaryTotals,
    RemovedZoneStatus,
    ResolverStatus,
    Status,
    TransferProgress,
    XdpInterfaceStatus,
    ZoneState,
    ZoneStatus,
)

STATES: tuple[ZoneState, ...] = ("expired", "failed", "retrying", "loading", "current")
SIGNATURES_RUNNING_OUT = "signatures are running out"
SIGNATURES_EXPIRED = "signatures have expired"
OVERDUE = "the refresh is overdue"
_SILENT_NAMED = 5


def _dated(what: str, ago: float | None) -> str:
    comma = "," * any(map(str.isdigit, what[-2:]))  # Or two figures would run together.
    return what if ago is None else f"{what}{comma} {span(ago)} ago"


def _failure(error: str, ago: float | None) -> str:
    what, colon, why = error.partition(": ")
    return f"{_dated(what, ago)}{colon}{why}"


def build(compiled: bool) -> str:
    return "compiled" if compiled else "uncompiled"


def addresses(status: Status) -> str:
    secured = [f"{one} (TLS)" for one in status.listen_tls] + [f"{one} (QUIC)" for one in status.listen_quic]
    return ", ".join(status.listen + secured)


def daemon_line(status: Status) -> str:
    listening = f", listening on {addresses(status)}" if addresses(status) else ""
    listening += ", but no worker is running to answer" * lacks_workers(status)
    return f"secondaryd {status.version} ({build(status.compiled)}), up {span(status.uptime)}{listening}"


def store_warnings(status: Status) -> list[str]:
    return [f"The store is not usable: {status.store_fault}"] if status.store_fault else []


def operation_warnings(status: Status) -> list[str]:
    warnings = []
    if status.last_reload and status.last_reload.error:
        cause = printable(status.last_reload.error.partition("\n")[0])
        warnings.append(f"The last reload failed {span(status.last_reload.ago)} ago, and changed nothing: {cause}")
    if status.is_drained:
        warnings.append("It is drained, and says that it is not ready until `secondaryd undrain`")
    return warnings


def silence_line(primary: PrimaryTotals) -> str:
    parts = [f"has answered nothing for {span(primary.silent_for or 0)} ({primary.silence})"]
    if not primary.cut_off:
        parts.append("its zones have other primaries")
    else:
        parts.append(f"{plural(primary.cut_off, 'zone')} cannot be renewed without it")
    if primary.first_expiry_in is not None:
        parts.append(first_expiry(primary.cut_off, primary.first_expiry_in))
    return "; ".join(parts)


def first_expiry(zones: int, seconds: float) -> str:
    return f"{'it' if zones == 1 else 'the first'} expires in {span(seconds)}"


def primary_warnings(status: Status) -> list[str]:
    """Where only one zone lists the primary, that zone's line says it all."""
    silent = [one for one in status.primaries if one.silent_for is not None and (one.zones or 0) > 1]
    silent.sort(key=lambda one: -one.cut_off)
    warnings = [printable(f"Primary {one.address} {silence_line(one)}") for one in silent[:_SILENT_NAMED]]
    if rest := silent[_SILENT_NAMED:]:
        warnings[-1] += f" (and {len(rest):,} more are silent)"
    return warnings


def downstream_warnings(status: Status) -> list[str]:
    overdue = [server for server in status.downstreams if server.overdue]
    if not overdue:
        return []
    more = f" (and {len(overdue) - 1:,} more servers)" if len(overdue) > 1 else ""
    return [printable(f"Downstream {server_name(overdue[0])}{more}: {notified_line(overdue[0])}")]


def server_name(server: NotifiedServer) -> str:
    name = server.name.partition(" (")[0]  # That of a remote with a host name ends in its present address.
    return server.address if name in server.address else f"{name} ({server.address})"


def notified_line(server: NotifiedServer) -> str:
    parts = [f"not answering: {server.error}"] if server.error else []
    if server.behind:
        names = ", ".join(map(short_name, server.examples)) + (", ..." if server.behind > len(server.examples) else "")
        parts.append(f"{plural(server.behind, 'zone')} behind for up to {span(server.behind_for)} ({names})")
    if server.unknown:
        parts.append(f"{plural(server.unknown, 'zone')} unknown, since it refuses our queries")
    return "; ".join(parts) or "current"


def address_warnings(status: Status) -> list[str]:
    return [f"{address} is not up: it will be served once this machine has it" for address in status.addresses_not_up]


def added_zone_warnings(status: Status) -> list[str]:
    """One line for each cause, since one template may have any number of zones."""
    by_cause: dict[str, list[str]] = {}
    for name, why in status.unusable_added_zones.items():
        by_cause.setdefault(why, []).append(name)
    return [
        short_name(first)
        + f" (and {len(others):,} more)" * bool(others)
        + f" was added, but has lost its settings: {why}"
        for why, (first, *others) in by_cause.items()
    ]


def states(counts: Counter[ZoneState]) -> str:
    return ", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state])


def census(counts: Counter[ZoneState]) -> str:
    """Such as "10,000 zones: 2 expired, 9,998 current"."""
    return f"{plural(counts.total(), 'zone')}: {states(counts)}" if counts.total() else "no zones"


def consequence(zone: ZoneStatus) -> str:
    """What the zone's state means for those who ask it."""
    expiry = "" if zone.expires_in is None else f", expires in {span(zone.expires_in)}"
    match zone.state:
        case "current":
            return f"answering{expiry or ' as the primary'}"
        case "retrying":
            return f"still answering{expiry or ' from the last good version'}"
        case "expired":
            return f"answering SERVFAIL {_why_still_expired(zone)}"
        case "loading" | "failed":
            return "no version yet, answering SERVFAIL"


def _why_still_expired(zone: ZoneStatus) -> str:
    if zone.held:
        return "while it is held at a version that no primary renews"
    if zone.waiting_serial is not None:
        return "while its new version is kept back"
    if any(one.success_ago is not None and not one.error and one.silent_for is None for one in zone.primaries):
        return "until a primary renews it"
    return "until a primary is reached"


def time_left(zone: ZoneStatus) -> str:
    if zone.role == "primary" and zone.serial is not None:
        return "never"
    return "-" if zone.expires_in is None or zone.state == "expired" else span(zone.expires_in)


def progress(transfer: TransferProgress) -> str:
    verb = "reading" if transfer.kind == "file" else f"{transfer.kind} from"
    amount = size(transfer.bytes)
    if transfer.expected_bytes and transfer.kind != "IXFR" and transfer.phase == "receiving":
        amount += f" (about {min(99, 100 * transfer.bytes // transfer.expected_bytes)}%)"
    phase = "" if transfer.phase == "receiving" else f", {transfer.phase}"
    counts = f"{plural(transfer.records, 'record')}, {amount}"
    return f"{verb} {transfer.source}: {counts} in {span(transfer.started_ago)}{phase}"


def primary_line(primary: PrimaryStatus) -> str:
    if primary.hosts and primary.lookup_error:
        return f"{_last_contact(primary)}; {primary.lookup_error}, so still using {primary.hosts[0]}"
    return _last_contact(primary)


def _last_contact(primary: PrimaryStatus) -> str:
    if primary.error:
        return _failure(primary.error, primary.error_ago)
    if primary.silent_for is not None:
        return f"has answered nothing for {span(primary.silent_for)}, for any zone: {primary.silence}"
    if primary.success_ago is None:
        return "not asked yet"
    if primary.drifted:
        return _dated(f"serial {primary.serial}, but with other content than ours", primary.success_ago)
    return _dated("answered" if primary.serial is None else f"serial {primary.serial}", primary.success_ago)


def downstream_line(downstream: DownstreamStatus) -> str:
    parts = [] if downstream.transferred_serial is None else [f"transferred serial {downstream.transferred_serial}"]
    parts += [] if downstream.notified_serial is None else [f"notified of serial {downstream.notified_serial}"]
    parts += [] if downstream.serial is None else [f"has serial {downstream.serial}"]
    parts += [downstream.error] if downstream.error else []
    return ", ".join(parts) or "not notified yet"


def cache_line(cache: CacheStatus) -> str:
    parts = [] if cache.confirmed_serial is None else [f"confirmed serial {cache.confirmed_serial}"]
    parts.append(f"{cache.backlog:,} waiting for {span(cache.lag)}" if cache.backlog else "nothing waiting")
    if cache.unsupported and not cache.error:  # An error says that itself, and how sure it is.
        parts.append("does not support EXPIRE")
    parts += [": ".join(filter(None, ["flushes only in part", cache.partial_reason]))] * cache.partial
    parts += [_failure(cache.error, cache.error_ago)] if cache.error else []
    return ", ".join(parts)


def resolver_line(resolver: ResolverStatus) -> str:
    if not resolver.responding:
        return f"{', '.join(resolver.listen)}: its process is not responding"
    peers = f", sharing with {', '.join(resolver.peers)}" if resolver.peers else ""
    cached = f"{resolver.cache_entries:,} cached in {size(resolver.cache_bytes)}"
    return f"{', '.join(resolver.listen)}: {cached}{peers}"


def xdp_line(interface: XdpInterfaceStatus) -> str:
    if interface.path == "sockets":
        return f"the sockets answer: {interface.error or 'no worker has its queues yet'}"
    queues = plural(interface.queues, "queue")
    return f"XDP answers on {interface.queues_in_use} of {queues}, {interface.dropped:,} dropped"


def dnstap_line(dnstap: DnstapStatus) -> str:
    failing = f", failing: {dnstap.error}" if dnstap.error else ""
    return f"{dnstap.path}: {dnstap.written:,} written, {dnstap.dropped:,} dropped{failing}"


def why(zone: ZoneStatus) -> str:
    """The one thing most worth saying of a zone in a list; empty if all is well."""
    if zone.transfer:
        return progress(zone.transfer)
    troubled = (f"cache {c.name}: {cache_line(c)}" for c in zone.caches if of_cache(c))
    awaited = f"serial {zone.announced_serial} is on its way" if zone.announced_serial is not None else ""
    warning = unrenewed(zone) or running_out(zone) or signature_warning(zone)
    return zone.error or warning or next(troubled, hold_line(zone) or awaited)


def unrenewed(zone: ZoneStatus) -> str:
    """For a zone at which no attempt has failed yet."""
    if zone.error:
        return ""
    if is_cut_off(zone):
        return "; ".join(f"{primary.name}: {primary.silence or primary.error}" for primary in zone.primaries)
    return "" if zone.overdue_for is None else f"{OVERDUE}: it has waited {span(zone.overdue_for)} for an answer"


def running_out(zone: ZoneStatus) -> str:
    if zone.error or unrenewed(zone) or not is_running_out(zone):
        return ""
    return "little time is left: its upstreams answer, but may have lost their own primary"


def signature_warning(zone: ZoneStatus) -> str:
    left = zone.signatures_expire_in
    if left is None or not zone.signatures_running_out:
        return ""
    if left < 0:
        return f"{SIGNATURES_EXPIRED}: that of {zone.signatures_expire_for} ended {span(-left)} ago"
    return f"{SIGNATURES_RUNNING_OUT}: that of {zone.signatures_expire_for} ends in {span(left)}"


def rolled_back_line(zone: ZoneStatus) -> str:
    word = zone.rollback
    if word is None:
        what = "rolled back" if zone.released_by else "rolled back on this server alone"
    else:
        what = f"rolled back by {word.by} ({f'heard from {word.via}' if word.via else 'this server'})"
    return _dated(what, zone.held_ago)


def outlasted(released_by: str) -> str:
    return f"{released_by} has released it, but this server's own hold stays"


def hold_line(zone: ZoneStatus) -> str:
    if not zone.held:
        return ""
    what = rolled_back_line(zone) if zone.held == "rollback" else _dated("held", zone.held_ago)
    if zone.released_by:
        return f"{what}; {outlasted(zone.released_by)}"
    if zone.rollback and zone.rollback.via and zone.held_here:
        return f"{what}; this server has its own hold too, which a release on {zone.rollback.by} does not end"
    return f"{what}; it takes no new version"


def removed_line(zone: RemovedZoneStatus) -> str:
    kept = f"serial {zone.serial}, {plural(zone.records, 'record')}"
    return f"removed {span(zone.removed_ago)} ago; its data ({kept}) is kept for {span(zone.purge_in)} more"


def facts(zone: ZoneStatus) -> list[tuple[str, str]]:
    """Labelled lines about the zone itself."""
    rows = []
    serials = [] if zone.serial is None else [f"{zone.serial} {'stored' if zone.state == 'expired' else 'served'}"]
    if zone.waiting_serial is not None:
        serials.append(f"{zone.waiting_serial} kept back")
    if zone.announced_serial not in (None, zone.serial, zone.waiting_serial):
        serials.append(f"{zone.announced_serial} announced")
    rows.append(("serial", ", ".join(serials)))
    rows.append(("records", f"{zone.records:,}" if zone.records else ""))
    rows.append(("queries", f"{zone.queries:,}" if zone.queries else ""))
    rows += [("file", zone.file or ""), ("catalog", short_name(zone.catalog) if zone.catalog else "")]
    rows.append(("added", "by `secondaryd add`" * zone.added))
    rows += [("owner", zone.owner or ""), ("member of", short_name(zone.member_of) if zone.member_of else "")]
    if zone.last_success_ago is not None:
        how = f", {zone.last_success}" if zone.last_success else ""
        rows.append(("last success", f"{span(zone.last_success_ago)} ago{how}"))
    if zone.transfer:
        rows.append(("under way", progress(zone.transfer)))
    elif zone.next_attempt_in is not None:
        rows.append(("next attempt", f"in {span(zone.next_attempt_in)}" if zone.next_attempt_in >= 1 else "now"))
    if zone.error and not any(primary.error and primary.error in zone.error for primary in zone.primaries):
        rows.append(("problem", zone.error))
    rows += [("warning", warning(zone)) for warning in (unrenewed, running_out, signature_warning)]
    rows.append(("hold", hold_line(zone)))
    return [(label, text) for label, text in rows if text]


def what_to_do(zone: ZoneStatus) -> list[tuple[str, str]]:
    """Labelled lines, of which each that has a command ends with it."""
    rows = [("not rolled back", advice.still_bad(zone))] if advice.still_bad(zone) else []
    rows += advice.for_those_still_bad(zone)
    return rows + [("next step", str(step)) for step in advice.next_steps(zone)]


def neighbours(zone: ZoneStatus) -> list[tuple[str, str]]:
    """Labelled lines about the zone's primaries, downstreams and caches."""
    return [
        *((primary.name, primary_line(primary)) for primary in zone.primaries),
        *((f"to {downstream.address}", downstream_line(downstream)) for downstream in zone.downstreams),
        *((f"cache {cache.name}", cache_line(cache)) for cache in zone.caches),
    ]
