"""Zones, and the templates that they can start from."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from secondaryd.config.links import Access, NameOf
from secondaryd.config.remotes import Remote, RemoteOrAddress
from secondaryd.config.setting import FAILED, Affects, AlreadyReported, GivenNames, Location, Section, section, setting
from secondaryd.config.tables import MapOf, Named, TableOf, build, read_settings
from secondaryd.config.values import (
    DAY,
    GB,
    HOUR,
    KB,
    MB,
    TB,
    WEEK,
    AnyPath,
    Choice,
    Duration,
    File,
    Flag,
    Integer,
    ListOf,
    Name,
    Size,
    Text,
)
from secondaryd.net.acl import Acl
from secondaryd.wire.name import ancestors

_REMOTES = ListOf(RemoteOrAddress())
PRODUCE = "produce"
_NOT_FOR_PRODUCED = "primaries", "file", "seed_file", "member_of", "forward_updates", "allow_notify", "caches"
_TIMER = Duration(0.1, 52 * WEEK)


class _ZoneFile(File):
    """One zone's missing file must not keep the others from being served, so only `check` insists on it."""

    def read(self, value: object, location: Location) -> Path:
        return super().read(value, location) if location.state.needs_zone_files else AnyPath.read(self, value, location)


class _CatalogRole(Flag):
    label = 'true, false or "produce"'

    def read(self, value: object, location: Location) -> Any:
        if isinstance(value, str) and value.strip().lower() == PRODUCE:
            return PRODUCE
        if not isinstance(value, bool):
            raise ValueError('expected true or false, without quotes, or "produce"')
        return value


class _Domain(Name):
    def read(self, value: object, location: Location) -> bytes:
        name = super().read(value, location)
        if name.startswith(b"\1*"):
            raise ValueError('leave out the "*.": a name stands for all that is below it too')
        return name


class _Domains(ListOf):
    def __init__(self) -> None:
        super().__init__(_Domain())

    def read(self, value: object, location: Location) -> frozenset[bytes]:
        return frozenset(super().read(value, location))


@section
class Zone(Section):
    """A secondary zone has `primaries`, and a primary zone has a `file`.

    A catalog may have both. The catalog is then read from the file, and its members are transferred from the primaries.
    The zone's name may be in any letter case or in Unicode, with or without its last dot.
    """

    primaries: tuple[Remote, ...] = setting(
        _REMOTES, "The servers from which the zone is transferred. They may send NOTIFY for it.", ()
    )
    file: Path | None = setting(_ZoneFile(), "The zone file of a primary zone.", None)
    include_dir: Path | None = setting(
        AnyPath(),
        "The folder in which a relative path in `$INCLUDE` is looked up.",
        None,
        shown="the including file's folder",
    )
    seed_file: Path | None = setting(
        _ZoneFile(),
        "A zone file for a secondary zone to serve until its first transfer. The expire timer counts from when the "
        "file was last modified.",
        None,
    )
    template: str | None = setting(
        NameOf("templates"),
        "The template that supplies the settings that this table leaves out.",
        None,
        affects=Affects.LATER_USE,
    )
    notify: tuple[Remote, ...] = setting(
        _REMOTES, "The servers that are sent NOTIFY for each new version.", (), affects=Affects.NOTIFY
    )
    notify_ns: bool = setting(
        Flag(),
        "Whether to send NOTIFY to the servers in the zone's NS records as well. The primary that the SOA record "
        "names is left out.",
        False,
        affects=Affects.NOTIFY,
    )
    allow_query: Acl | None = setting(
        Access(), "Who may query the zone.", None, shown="`server.allow_query`", affects=Affects.LATER_USE
    )
    allow_transfer: Acl = setting(
        Access(), "Who may transfer the zone from this server.", Acl(), affects=Affects.LATER_USE
    )
    allow_notify: Acl = setting(
        Access(), "Who may send NOTIFY for the zone, besides its primaries.", Acl(), affects=Affects.LATER_USE
    )
    forward_updates: Acl = setting(
        Access(),
        "The clients whose dynamic updates are forwarded to the primaries (RFC 2136).",
        Acl(),
        affects=Affects.LATER_USE,
    )
    transfer_tls_only: bool = setting(
        Flag(), "Whether to refuse outgoing transfers that are not over TLS or QUIC.", False, affects=Affects.LATER_USE
    )
    rotate_addresses: bool = setting(
        Flag(),
        "Whether to vary the order of a name's addresses from one answer to the next (round robin).",
        False,
        affects=Affects.LATER_USE,
    )
    ixfr: bool = setting(
        Flag(), "Whether to try IXFR before AXFR. If false, the whole zone is transferred each time.", True
    )
    pin_primary: bool = setting(
        Flag(),
        "Whether to take IXFR only from the primary that gave the served version, and AXFR from the others. Set this "
        "if the primaries number their versions independently, as Active Directory's controllers do.",
        False,
    )
    caches: tuple[str, ...] = setting(ListOf(NameOf("caches")), "The caches to flush after each change.", ())
    wait_for: tuple[Remote, ...] = setting(
        _REMOTES,
        "The zone's other authoritative servers. Caches are not flushed until these have the change too.",
        (),
        affects=Affects.LATER_USE,
    )
    wait_limit: float = setting(
        Duration(0, HOUR), "How long a flush may wait for the servers in `wait_for`.", 30.0, affects=Affects.LATER_USE
    )
    expire_signing_key: Path | None = setting(
        File(),
        "One of the zone's private DNSSEC keys, in BIND's format or PEM. It signs EXPIRE messages for caches that "
        "have no `key` or `tls_cert`.",
        None,
        affects=Affects.LATER_USE,
    )
    catalog: bool = setting(
        _CatalogRole(),
        "Whether this is a catalog zone (RFC 9432). The zones that it lists are then served too, with the settings "
        'of this table. With `"produce"`, this server [makes the catalog](zones.md#producing-a-catalog) instead.',
        False,
    )
    member_of: bytes | None = setting(
        Name(), "The produced catalog that lists this zone.", None, affects=Affects.LATER_USE
    )
    member_group: str | None = setting(
        Text(), "The group that the catalog in `member_of` gives this zone.", None, affects=Affects.LATER_USE
    )
    groups: dict[str, "Zone"] = setting(
        MapOf(Text(), NameOf("templates")),
        "Maps each group of a catalog to a template, whose settings override the catalog's for that group's "
        'members. The group `"*"` stands for all other members.',
        {},
        affects=Affects.LATER_USE,
    )
    max_members: int = setting(
        Integer(1, 100_000_000),
        "A version of a catalog that has more members than this is not applied.",
        1_000_000,
        affects=Affects.LATER_USE,
    )
    allow_members: frozenset[bytes] | None = setting(
        _Domains(),
        "A catalog may add only zones that are at or below these names.",
        None,
        shown="any zone",
        affects=Affects.LATER_USE,
    )
    verify_zonemd: Literal["off", "if-present", "required"] = setting(
        Choice("off", "if-present", "required"),
        "Whether to check each version's ZONEMD digest (RFC 8976) before serving it.",
        "off",
    )
    verify_dnssec: bool = setting(
        Flag(), "Whether to check each version's signatures and its NSEC or NSEC3 chain before serving it.", False
    )
    trust_anchors: tuple[Path, ...] = setting(
        ListOf(File()),
        "Files of DS or DNSKEY records for `verify_dnssec`. A key that they name must sign the zone's keys.",
        (),
    )
    min_refresh: float = setting(
        _TIMER,
        "If the zone's SOA refresh is shorter than this, this value is used instead.",
        1.0,
        affects=Affects.LATER_USE,
    )
    max_refresh: float = setting(
        _TIMER,
        "If the zone's SOA refresh is longer than this, this value is used instead.",
        DAY,
        affects=Affects.LATER_USE,
    )
    min_retry: float = setting(
        _TIMER,
        "If the zone's SOA retry is shorter than this, this value is used instead.",
        1.0,
        affects=Affects.LATER_USE,
    )
    max_retry: float = setting(
        _TIMER, "The longest pause between failed attempts to refresh the zone.", HOUR, affects=Affects.LATER_USE
    )
    min_expire: float = setting(
        Duration(0, 52 * WEEK),
        "If the zone's SOA expire is shorter than this, this value is used instead. It does not lengthen the time "
        "left that an upstream secondary reports.",
        0.0,
        affects=Affects.LATER_USE,
    )
    max_shrink: int | None = setting(
        Integer(0, 100),
        "A new version is not served if it would lose more than this percentage of the zone's records, or of a "
        "catalog's members. It waits for `secondaryd release`.",
        None,
    )
    max_size: int = setting(Size(KB, 4 * TB), "A version of the zone that is larger than this is refused.", 16 * GB)
    journal_size: int = setting(
        Size(0, TB),
        "How much of the zone's history to keep, for outgoing IXFR and for `diff` and `rollback`. Up to two changes "
        "that are larger than half of this are kept besides. With 0, no history is kept.",
        32 * MB,
    )
    journal_age: float = setting(
        Duration(0, 520 * WEEK),
        "History is dropped once it is older than this, except for the last 500 changes.",
        30 * DAY,
        affects=Affects.LATER_USE,
    )

    is_produced: bool = False
    owner: str | None = None  # Only an added zone has one.

    @property
    def listed_in(self) -> bytes | None:
        """The catalog that we produce and list the zone in. A catalog's own `member_of` is for its members only."""
        return None if self.catalog else self.member_of

    @property
    def own_caches(self) -> tuple[str, ...]:
        """Those that are told of this zone's changes. A catalog's `caches` are for its members only."""
        return () if self.catalog else self.caches

    @property
    def is_primary(self) -> bool:
        """Whether its versions are made here, and so never expire."""
        return self.file is not None or self.is_produced

    def validate(self, location: Location, given: GivenNames) -> "Zone":
        location.needs(given, "member_group", "member_of")
        if self.catalog not in (True, False):
            for name in (*_NOT_FOR_PRODUCED, "groups", "allow_members"):
                if name in given:
                    location.report(f'a catalog that is produced here has no "{name}"', name)
            return replace(self, catalog=False, is_produced=True).validate(location, ())
        if "file" in given and "primaries" in given and (self.primaries or not self.file) and not self.catalog:
            location.report('give "primaries" or "file", not both; a secondary zone is kept in state_dir', "file")
        if self.file and self.seed_file:
            location.report('a zone that has a "file" needs no "seed_file"', "seed_file")
        for least, most in (("min_refresh", "max_refresh"), ("min_retry", "max_retry")):
            if getattr(self, least) > getattr(self, most):
                location.report(f'"{least}" is above "{most}"', least if least in given else most)
        if self.catalog and self.file and not ("primaries" in given or self.groups):
            location.report('a catalog in a file needs "primaries" for its members', "catalog")
        if "catalog" not in given:
            location.only_with(given, "catalog = true", "groups", "allow_members")
        if self.file and self.forward_updates and not self.catalog:
            location.report('a primary zone has no primary to forward updates to; edit its "file"', "forward_updates")
        if "verify_dnssec" not in given:
            location.only_with(given, "verify_dnssec = true", "trust_anchors")
        inherited = location.state.allow_query
        return replace(self, allow_query=inherited) if self.allow_query is None and inherited is not None else self

    def admits(self, member: bytes) -> bool:
        """Whether it is a catalog that may add this zone."""
        return self.catalog and (self.allow_members is None or not self.allow_members.isdisjoint(ancestors(member)))


class _Template(TableOf):
    """A template is kept as a dict of its settings, so that a zone can tell what it sets from what it leaves alone."""

    def read(self, value: object, location: Location) -> dict[str, Any]:
        if isinstance(value, dict) and (nested := sorted({"template", "groups"} & value.keys())):
            for name in nested:
                location.report(f'a template cannot have "{name}"; set it in the zone', name)
            value = {name: item for name, item in value.items() if name not in nested}
        return read_settings(Zone, value, location)

    def sections(self, heading: str) -> Iterator[tuple[str, type[Section]]]:
        yield f"[{heading}]", _TemplateNote


@section
class _TemplateNote(Section):
    """A template holds settings for the zones and catalog groups that name it.

    It can have any setting of a zone except `template` and `groups`. If a zone has the same setting as its template,
    the zone's value is used. Lists are replaced, not joined.
    """


class _ZoneTable(TableOf):
    def read(self, value: object, location: Location) -> Zone:
        templates = location.state.named.get("templates", {})
        values = read_settings(Zone, value, location)
        if values.get("template") is FAILED:
            raise AlreadyReported
        values = templates.get(values.get("template", ""), {}) | values
        if not (values.get("primaries") or values.get("file") or values.get("catalog") in (PRODUCE, FAILED)):
            location.report('give "primaries" for a secondary zone, or "file" for a primary zone')
        zone: Zone = build(Zone, values, location)
        if not zone.groups:
            return zone
        names: dict[str, Any] = zone.groups
        groups = {group: _for_group(values, templates[name], location) for group, name in names.items()}
        return replace(zone, groups=groups)


def _for_group(catalog: dict[str, Any], template: dict[str, Any], location: Location) -> Any:
    """Members are secondary zones, even those of a catalog that is read from a file."""
    values = catalog | template
    own = "groups", "file", "seed_file", "catalog", "allow_members"
    values = {name: value for name, value in values.items() if name not in own}
    return build(Zone, values, location)


class TemplateTables(Named):
    def __init__(self) -> None:
        super().__init__(Text(), _Template(Zone))

    def read(self, value: object, location: Location) -> dict[str, Zone]:
        return {
            name: Zone(**{key: item for key, item in values.items() if item is not FAILED})
            for name, values in super().read(value, location).items()
        }


class ZoneTables(Named):
    """Zones with the same settings share one Zone."""

    def __init__(self) -> None:
        super().__init__(Name(), _ZoneTable(Zone))

    def _read_item(self, item: object, location: Location) -> Any:
        state, cache_key = location.state, (self, repr(item))
        if (zone := state.interned.get(cache_key)) is None:
            known = len(state.problems)
            zone = super()._read_item(item, location)
            if len(state.problems) == known:
                state.interned[cache_key] = zone
        return zone
