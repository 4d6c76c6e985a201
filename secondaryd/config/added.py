"""The settings of a zone that is added by a command, from the names that the command gave."""

from dataclasses import replace
from pathlib import Path

from secondaryd.config.links import look_up
from secondaryd.config.problems import quoted
from secondaryd.config.remotes import RemoteOrAddress
from secondaryd.config.schema import Config, Zone
from secondaryd.config.setting import Location, ParseState
from secondaryd.errors import BadField, naming
from secondaryd.wire.tsig import Key

MAX_PRIMARIES = 32


def added_zone(config: Config, primaries: tuple[str, ...], template: str | None) -> Zone:
    """Raises BadField, with a text for the operator."""
    state = ParseState(Path(), sources=config.server.source, allow_query=config.server.allow_query)
    state.named.update(remotes=config.remotes, templates=config.templates)
    location = Location(state)
    with naming("template"):
        zone: Zone = Zone() if template is None else look_up("templates", template, location)
        for name in "file", "seed_file", "catalog":
            if getattr(zone, name):
                raise ValueError(
                    f'the template {quoted(template or "")} has "{name}", which only a configured zone can'
                )
    with naming("primaries"):
        if len(primaries) > MAX_PRIMARIES:
            raise ValueError(f"give at most {MAX_PRIMARIES} primaries")
        remotes = tuple(dict.fromkeys(RemoteOrAddress().read(primary, location) for primary in primaries))
        zone = replace(zone, primaries=remotes or zone.primaries, template=template)
        if not zone.primaries:
            raise ValueError('it has no primaries; give --primary, or a --template that has "primaries"')
    zone = zone.validate(location, ("primaries",))
    if state.problems:
        raise BadField("template", state.problems[0][2])
    return zone


def as_its_own(zone: Zone, owner: str | None, key: Key | None) -> Zone:
    """The key is for the primaries that have none. If all have one, it takes the place of theirs."""
    primaries = zone.primaries
    if key:
        any_lacks = any(primary.key is None for primary in primaries)
        primaries = tuple(one if one.key and any_lacks else replace(one, key=key) for one in primaries)
    return replace(zone, primaries=primaries, owner=owner) if owner or key else zone
