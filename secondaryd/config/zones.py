"""Zones, and the templates that they can start from."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from secondaryd.config.links import Access, NameOf
from secondaryd.config.remotes import Remote, RemoteOrAddress
from secondaryd.config.setting import FAILED, AlreadyReported, GivenNames, Location, Section, section, setting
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
_TIMER = Duration(0.1, 52 * WEEK)


class _ZoneFile(File):
    """One zone's missing file must not keep the others from being served, so only `check` insists on it."""

    def read(self, value: object, location: Location) -> Path:
        return super().read(value, location) if location.state.needs_zone_files else AnyPath.read(self, value, location)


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

    A catalog may have both: it is then read from the file, and its members come from the primaries.
    The name may be in any letter case or in Unicode, with or without its last dot.
    """

    primaries: tuple[Remote, ...] = setting(_REMOTES, "Where the zone comes from. They may send NOTIFY.", ())
    file: Path | None = setting(_ZoneFile(), "The zone file of a primary zone.", None)
    include_dir: Path | None = setting(
        AnyPath(), "The folder that a relative `$INCLUDE` starts from.", None, shown="that of the including file"
    )
    seed_file: Path | None = setting(
        _ZoneFile(),
        "A zone file that a secondary zone serves until its first transfer, aged from when it was written.",
        None,
    )
    template: str | None = setting(NameOf("templates"), "Gives the settings that the zone does not.", None)
    notify: tuple[Remote, ...] = setting(_REMOTES, "Who is told of each new version.", ())
    notify_ns: bool = setting(
        Flag(), "Also tell the servers in the zone's NS records, except the SOA's primary.", False
    )
    allow_query: Acl | None = setting(Access(), "Who may query the zone.", None, shown="`server.allow_query`")
    allow_transfer: Acl = setting(Access(), "Who may transfer the zone.", Acl())
    allow_notify: Acl = setting(Access(), "Who may send NOTIFY, besides the primaries.", Acl())
    forward_updates: Acl = setting(Access(), "Whose dynamic updates are relayed to the primaries (RFC 2136).", Acl())
    transfer_tls_only: bool = setting(Flag(), "Refuse outgoing transfers except over TLS.", False)
    ixfr: bool = setting(Flag(), "Ask primaries for changes only, before asking for the whole zone.", True)
    caches: tuple[str, ...] = setting(ListOf(NameOf("caches")), "The resolvers to flush after each change.", ())
    wait_for: tuple[Remote, ...] = setting(
        _REMOTES, "The zone's other servers, which should have a change before the caches are flushed.", ()
    )
    wait_limit: float = setting(Duration(0, HOUR), "The longest wait for them.", 30.0)
    expire_signing_key: Path | None = setting(
        File(), "A private key of the zone, in BIND's format or PEM, to sign EXPIRE messages with DNSSEC.", None
    )
    catalog: bool = setting(Flag(), "Also serve the zones that it lists (RFC 9432), with these same settings.", False)
    groups: dict[str, "Zone"] = setting(
        MapOf(Text(), NameOf("templates")),
        "For a catalog: the template that overrides its settings for the members of each group. "
        'The group `"*"` has all other members.',
        {},
    )
    max_members: int = setting(Integer(1, 100_000_000), "A catalog with more members is refused.", 1_000_000)
    allow_members: frozenset[bytes] | None = setting(
        _Domains(), "For a catalog: it may add only zones at or below these names.", None, shown="any zone"
    )
    verify_zonemd: Literal["off", "if-present", "required"] = setting(
        Choice("off", "if-present", "required"), "Check each version's digest (RFC 8976) before serving it.", "off"
    )
    verify_dnssec: bool = setting(Flag(), "Check each version's signatures and denial chain before serving it.", False)
    trust_anchors: tuple[Path, ...] = setting(
        ListOf(File()), "DS or DNSKEY records, one of which must vouch for the zone's keys in that check.", ()
    )
    min_refresh: float = setting(_TIMER, "A shorter SOA refresh is raised to this.", 1.0)
    max_refresh: float = setting(_TIMER, "A longer SOA refresh is lowered to this.", DAY)
    min_retry: float = setting(_TIMER, "A shorter SOA retry is raised to this.", 1.0)
    max_retry: float = setting(_TIMER, "The longest pause between failed attempts.", HOUR)
    min_expire: float = setting(
        Duration(0, 52 * WEEK), "A shorter SOA expire is raised to this. A secondary's time left never is.", 0.0
    )
    max_shrink: int | None = setting(
        Integer(0, 100),
        "Keep back a version that would lose more than this percentage of the records, or of a catalog's members.",
        None,
    )
    max_size: int = setting(Size(KB, 4 * TB), "A larger version is refused.", 16 * GB)
    journal_size: int = setting(Size(0, TB), "How much history is kept for outgoing IXFR.", 32 * MB)

    def validate(self, location: Location, given: GivenNames) -> "Zone":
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
    """Any settings of a zone but `template` and `groups`, for the zones and catalog groups that name it.

    A zone's own setting replaces the template's; lists are not joined.
    """


class _ZoneTable(TableOf):
    def read(self, value: object, location: Location) -> Zone:
        templates = location.state.named.get("templates", {})
        values = read_settings(Zone, value, location)
        if values.get("template") is FAILED:
            raise AlreadyReported
        values = templates.get(values.get("template", ""), {}) | values
        if not (values.get("primaries") or values.get("file")):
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
