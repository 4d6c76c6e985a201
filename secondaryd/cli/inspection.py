"""Uses each file that a configuration names as the daemon would, and collects what is wrong."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import trio

from secondaryd.catalog import members as catalog
from secondaryd.cli import host_check
from secondaryd.config import advice
from secondaryd.config.schema import Config, Zone
from secondaryd.content.errors import BadVersion
from secondaryd.content.masterfile import lint
from secondaryd.content.masterfile.fingerprint import fingerprint
from secondaryd.content.masterfile.read import ZoneFile, ZoneFileError
from secondaryd.content.verify import signatures, zonemd
from secondaryd.control.tokens import read_tokens
from secondaryd.daemon import crash, credentials
from secondaryd.daemon.host import is_read_only
from secondaryd.daemon.startup import check_purpose
from secondaryd.errors import SecondarydError
from secondaryd.net import tls
from secondaryd.resolver.config import resolver_config
from secondaryd.store.checking import damaged_zones
from secondaryd.store.committer import stored_clock
from secondaryd.store.data.collector import Collector, tidied
from secondaryd.store.data.diff import change_between
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.draft import check_zone_size
from secondaryd.store.errors import NoVersion
from secondaryd.store.fingerprints import stored_fingerprint
from secondaryd.store.lmdb.database import FILE_NAME, FORMAT, Database
from secondaryd.store.offline import StoredSnapshot, stored_header
from secondaryd.store.tables import HOLDS, MEMBERS
from secondaryd.wire.constants import NSEC, NSEC3PARAM, RRSIG, SOA
from secondaryd.wire.name import sort_key
from secondaryd.wire.record import Record, Soa
from secondaryd.wire.text import name_to_text
from secondaryd.zones import expiry, shrink
from secondaryd.zones.admission import SEE_STATUS
from secondaryd.zones.loading import may_replace
from secondaryd.zones.roster import Roster
from secondaryd.zones.verification import is_verified


class Inspection:
    """Collects errors and warnings. Each is one line that begins with its location."""

    def __init__(self) -> None:
        self.errors: list[str] = []
        self.warnings: list[str] = []

    def _warn(self, where: object, text: object) -> None:
        self.warnings.append(f"{where}: warning: {text}")

    @contextmanager
    def _collecting(self, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except SecondarydError as error:
            if (line := f"{prefix}{error}") not in self.errors[-100:]:
                self.errors.append(line)

    def configuration(self, config: Config, path: Path) -> None:
        with self._collecting():
            check_purpose(config)
        for text in advice.warnings(config):
            self._warn(path, text)
        self._host(config, path)
        with ExitStack() as stack:
            database = self._open_store(config.server.state_dir, path, stack)
            self._credentials(config, self._with_added(database, config, path))
            for origin, zone in config.zones.items():
                if zone.file and (records := self.zone_file(origin, zone.file, zone)) and database:
                    with self._collecting(f"{zone.file}: "):
                        self._against_served(database, origin, zone, records)
                if zone.seed_file:
                    self._seed_file(origin, zone, zone.seed_file, database)
            if database:
                with self._collecting():
                    self._stored_zones(database, config)

    def _host(self, config: Config, path: Path) -> None:
        for setting, text, certain in host_check.obstacles(config):
            if certain:
                self.errors.append(f"{path}: {setting}: {text}")
            else:
                self._warn(path, f"{setting}: {text}")
        for file in config.secret_files:
            if advice.is_world_readable(file):
                self._warn(file, "it holds a secret, and every user can read it; use chmod o-r")
        for file, text in host_check.closed_secrets(config):
            self._warn(file, text)

    def _credentials(self, config: Config, zones: dict[bytes, Zone]) -> None:
        server = config.server
        if server.tls_cert:
            with self._collecting():
                tls.server_context(server.tls_cert, server.tls_key, server.tls_client_ca)
        if config.http and config.http.tls_cert:
            with self._collecting():
                tls.server_context(config.http.tls_cert, config.http.tls_key, None)
        if config.http and config.http.token_file:
            with self._collecting():
                read_tokens(config.http.token_file)
        if config.resolver:
            with self._collecting():
                resolver_config(config)
        self.errors += [line for line in credentials.problems(config, zones) if line not in self.errors]

    def _open_store(self, state_dir: Path, path: Path, stack: ExitStack) -> Database | None:
        store = state_dir / FILE_NAME
        if not os.path.isfile(store) or not os.path.getsize(store):
            return None
        is_ours = os.access(state_dir, os.W_OK) or is_read_only(state_dir)  # An older format needs LMDB's lock file.
        if not os.access(store, os.R_OK) or not is_ours:
            self._warn(path, f"the stored zones were not checked: you may not use {store}")
            return None
        with self._collecting():
            crash.check_store_after_crash(state_dir)
            return stack.enter_context(closing(Database(state_dir, readonly=True)))
        return None

    def zone_file(self, origin: bytes, path: Path, zone: Zone) -> list[Record]:
        """Check a zone file. Returns its records, or none if it cannot be parsed."""
        if records := self._parsed(origin, path, zone):
            with self._collecting(f"{path}: "):
                _verify(origin, records, zone)
        return records

    def _parsed(self, origin: bytes, path: Path, zone: Zone) -> list[Record]:
        file = ZoneFile(path, origin, include_dir=zone.include_dir, collect_errors=True)
        records, locations = [], []
        try:
            for record in file:
                records.append(record)
                locations.append((file.file, file.line))
        except ZoneFileError as error:
            file.errors.append(error)
        self.errors += map(str, file.errors)
        for warning in file.warnings:
            self._warn(warning.where, warning.cause)
        if not file.errors:
            for remark in lint.lint(origin, records, time.time()):
                self._warn("{}:{}".format(*locations[remark.record]), remark.text)
        return [] if file.errors else records

    def _seed_file(self, origin: bytes, zone: Zone, path: Path, database: Database | None) -> None:
        """Once the zone has a version, its seed file is not used. It must still parse, but it may grow old."""
        if database and _has_version(database, origin):
            try:
                if records := self._parsed(origin, path, zone):
                    _verify(origin, records, zone)
            except SecondarydError as error:
                self._warn(path, f"it would be refused if it were needed: {error}")
        elif records := self.zone_file(origin, path, zone):
            expire = _soa_in(records).expire
            if expiry.seeded(zone, expire, path.stat().st_mtime) <= time.time():
                cause = f"it was written over {expire:,}s ago, its SOA expire, so it cannot be served"
                self.errors.append(f"{path}: {cause}")

    def _against_served(self, database: Database, origin: bytes, zone: Zone, records: list[Record]) -> None:
        """What a reload would say of a sound file. A hold is the operator's own wish, and no fault of the file."""
        with suppress(NoVersion), _served_version(database, origin) as snapshot:
            try:
                _check_serial(snapshot, records)
            except BadVersion:
                if not _is_left_unread(snapshot, zone):
                    raise
                self._warn(zone.file, "it is served as an earlier release read it; raise its serial to load it anew")
            if zone.max_shrink is not None:
                _check_shrink(snapshot, records, zone.max_shrink, is_catalog=zone.catalog)
            if HOLDS.get(snapshot.txn, origin) and _soa_in(records).serial != snapshot.header.serial:
                self._warn(zone.file, f"it is not loaded while the zone is held; {SEE_STATUS}")

    def _with_added(self, database: Database | None, config: Config, path: Path) -> dict[bytes, Zone]:
        if database:
            with self._collecting(), database.read() as txn:
                roster = Roster.read(config, txn)
                self._unusable_added(roster.unusable, path)
                return roster.configured
        return config.zones

    def _unusable_added(self, causes: dict[bytes, str], path: Path) -> None:
        """One line for each cause, since thousands of zones can share a template."""
        by_cause = defaultdict[str, list[bytes]](list)
        for origin, cause in causes.items():
            by_cause[cause].append(origin)
        for cause, (first, *others) in by_cause.items():
            zones = name_to_text(first) + f" (and {len(others):,} more)" * bool(others)
            self._warn(path, f"the added zone {zones} cannot be served: {cause}. Or run `secondaryd remove` for it")

    def _stored_zones(self, database: Database, config: Config) -> None:
        """Warn of wrong NSEC TTLs, which mislead resolvers. Other flaws of a secondary zone are left to its primary."""
        damaged = dict(damaged_zones(database)) if database.format == FORMAT else {}
        for origin, damage in damaged.items():
            self.errors.append(f"zone {name_to_text(origin)}: {damage}; `secondaryd verify` has it repaired")
        with database.read() as txn:
            origins = [origin for origin, zone in config.zones.items() if not zone.file]
            origins = [origin for origin in (*origins, *dict(MEMBERS.items(txn))) if stored_header(txn, origin)]
        for origin in (origin for origin in origins if origin not in damaged):
            with suppress(NoVersion), _served_version(database, origin) as snapshot:
                if any(record.rtype in (RRSIG, NSEC3PARAM, NSEC) for record in snapshot.at(origin)):
                    for warning in lint.denial_ttls(snapshot.header.soa_record, snapshot.records()):
                        self._warn(f"zone {name_to_text(origin)}, as stored", warning.text)


def _served_version(database: Database, origin: bytes) -> Snapshot:
    """After an upgrade, `check` may meet a store of an earlier format, whose headers only StoredSnapshot can read."""
    with database.read() as txn:
        is_old = database.format < FORMAT and bool(txn.zones.get(origin))
    return StoredSnapshot(database, origin) if is_old else Snapshot(database, origin)


def _has_version(database: Database, origin: bytes) -> bool:
    with database.read() as txn:
        return stored_header(txn, origin) is not None


def _soa_in(records: list[Record]) -> Soa:
    return next(Soa.from_rdata(record.rdata) for record in records if record.rtype == SOA)


def _check_serial(snapshot: Snapshot, records: list[Record]) -> None:
    served = snapshot.header
    serial = _soa_in(records).serial
    if may_replace(served, serial, stored_clock(snapshot.txn).now()):
        return
    if serial != served.serial:
        raise BadVersion(f"serial {serial} is older than {served.serial}, which is stored; raise it")
    change = change_between(snapshot.origin, snapshot.records(), records)
    if not change.complete or any(_content(node.before) != _content(node.after) for node in change.nodes):
        raise BadVersion(f"the content has changed but the serial is still {serial}; raise it")


def _is_left_unread(snapshot: Snapshot, zone: Zone) -> bool:
    """The daemon does not parse the very file that it is serving, unless that has to pass further checks."""
    if not zone.file or zone.catalog or is_verified(zone):
        return False
    stored = stored_fingerprint(snapshot.txn, snapshot.origin)
    return stored is not None and stored == trio.run(fingerprint, zone.file)


def _check_shrink(snapshot: Snapshot, records: list[Record], limit: int, *, is_catalog: bool) -> None:
    count, _ = _as_stored(snapshot.origin, records)
    losses = [shrink.lost_records(snapshot.header.records, count)]
    if is_catalog:
        members = shrink.MemberTally(snapshot.origin)
        members.note(list(snapshot.records()), records)
        losses.insert(0, members.loss(limit, snapshot.records))
    if objection := shrink.objection_to(losses, limit):
        raise BadVersion(f"{objection}, so it waits for `secondaryd release`")


def _content(records: tuple[Record, ...]) -> set[tuple[int, int, bytes]]:
    return {(record.rtype, record.ttl, record.rdata) for record in records}


def _as_stored(origin: bytes, records: list[Record]) -> tuple[int, int]:
    """How many records and bytes the store would count. Raises LimitExceeded if one name has too much."""
    collector = Collector(0, origin)
    for record in records:
        collector.add(record.owner, record.rtype, record.ttl, record.rdata)
    _, _, (count, size, _) = tidied(collector.take(), origin)
    return count, size


def _verify(origin: bytes, records: list[Record], zone: Zone) -> None:
    _, size = _as_stored(origin, records)
    check_zone_size(size, zone.max_size)
    if zone.verify_zonemd != "off" or zone.verify_dnssec:
        records = sorted(records, key=lambda record: sort_key(record.owner))
    if zone.verify_zonemd != "off":
        zonemd.verify(origin, lambda: records, zone.verify_zonemd == "required")
    if zone.verify_dnssec:
        signatures.verify(origin, lambda: records, time.time(), zone.trust_anchors)
    if zone.catalog:
        catalog.members(origin, records, zone.max_members)
