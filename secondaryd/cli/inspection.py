"""Uses each file that a configuration names as the daemon would, and collects what is wrong."""

import os
import pwd
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from secondaryd.config import advice
from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.fanout.keyfile import read_key
from secondaryd.net import tls
from secondaryd.resolver.config import resolver_config
from secondaryd.store import members
from secondaryd.store.database import FILE_NAME, Database
from secondaryd.store.snapshot import Snapshot
from secondaryd.wire.constants import DNSKEY, DS, NSEC, NSEC3PARAM, RRSIG
from secondaryd.wire.name import sort_key
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text
from secondaryd.zone import catalog
from secondaryd.zone.masterfile import lint
from secondaryd.zone.masterfile.read import ZoneFile, ZoneFileError, read_records
from secondaryd.zone.verify import signatures, zonemd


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
        for text in advice.warnings(config):
            self._warn(path, text)
        self._host(config, path)
        self._credentials(config)
        for origin, zone in config.zones.items():
            if zone.file:
                self.zone_file(origin, zone.file, zone)
        try:
            self._stored_zones(config)
        except SecondarydError as error:
            self._warn(path, f"the stored zones were not checked: {error}")

    def _host(self, config: Config, path: Path) -> None:
        server = config.server
        if server.state_dir.is_file():
            self.errors.append(f"{path}: server.state_dir: {server.state_dir} is a file, not a folder")
        try:
            if server.user:
                pwd.getpwnam(server.user)
        except KeyError:
            self.errors.append(f'{path}: server.user: there is no user "{server.user}"')
        for file in config.secret_files:
            if advice.is_world_readable(file):
                self._warn(file, "it holds a secret, and every user can read it; use chmod o-r")

    def _credentials(self, config: Config) -> None:
        server, zones = (
            config.server,
            {one for zone in set(config.zones.values()) for one in (zone, *zone.groups.values())},
        )
        if server.tls_cert:
            with self._collecting():
                tls.server_context(server.tls_cert, server.tls_key, server.tls_client_ca)
        files = [(one.tls_ca, one.tls_cert, one.tls_key) for one in config.remotes.values()]
        files += [(one.tls_ca, one.tls_cert, one.tls_key) for one in config.caches.values()]
        for ca, cert, key in filter(any, dict.fromkeys(files)):
            with self._collecting():
                tls.client_context(ca, cert, key)
        if config.resolver:
            with self._collecting():
                resolver_config(config)
        for file in sorted({zone.expire_signing_key for zone in zones if zone.expire_signing_key}):
            with self._collecting():
                read_key(file)
        for file in sorted({file for zone in zones for file in zone.trust_anchors}):
            with self._collecting():
                if not [record for record in read_records(file) if record.rtype in (DS, DNSKEY)]:
                    raise ZoneFileError(file, None, "it has no DS or DNSKEY record")

    def zone_file(self, origin: bytes, path: Path, zone: Zone) -> int:
        """Check a zone file, and return its number of records."""
        file = ZoneFile(path, origin, collect_errors=True)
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
            with self._collecting(f"{path}: "):
                _verify(origin, records, zone)
        return len(records)

    def _stored_zones(self, config: Config) -> None:
        """Warn of wrong NSEC TTLs, which mislead resolvers. Other flaws of a secondary zone are left to its primary."""
        if not os.path.exists(config.server.state_dir / FILE_NAME):
            return
        with closing(Database(config.server.state_dir, readonly=True)) as database:
            with database.read() as txn:
                origins = [origin for origin, zone in config.zones.items() if not zone.file]
                origins = [origin for origin in (*origins, *members.stored(txn)) if txn.header(origin)]
            for origin in origins:
                with suppress(LookupError), Snapshot(database, origin) as snapshot:
                    if any(record.rtype in (RRSIG, NSEC3PARAM, NSEC) for record in snapshot.at(origin)):
                        for warning in lint.denial_ttls(snapshot.header.soa_record, snapshot.records()):
                            self._warn(f"zone {name_to_text(origin)}, as stored", warning.text)


def _verify(origin: bytes, records: list[Record], zone: Zone) -> None:
    if zone.verify_zonemd != "off" or zone.verify_dnssec:
        records = sorted(records, key=lambda record: sort_key(record.owner))
    if zone.verify_zonemd != "off":
        zonemd.verify(origin, lambda: records, zone.verify_zonemd == "required")
    if zone.verify_dnssec:
        signatures.verify(origin, lambda: records, time.time(), zone.trust_anchors)
    if zone.catalog:
        catalog.members(origin, records)
