"""Warnings about a configuration that is valid, but probably not what its author meant."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from secondaryd.config.problems import KeyPath, dotted
from secondaryd.config.schema import Config, Zone
from secondaryd.config.setting import Section, settings_of
from secondaryd.net.acl import Acl, Rule
from secondaryd.wire.text import name_to_text
from secondaryd.wire.tsig import Key

MIN_SECRET = 16
MAX_USES = 10


def warnings(config: Config) -> Iterator[str]:
    if not config.zones and not config.resolver:
        yield "there are no zones and no resolver, so nothing will be answered"
    elif config.zones and not config.server.addresses:
        yield "server.listen is empty, so the zones will be kept but not answered for"
    for name, key in config.keys.items():
        if len(key.secret) < MIN_SECRET:
            yield f"{dotted(('keys', name))}: the secret is short; `secondaryd keygen` makes a good one"
    used = {name for zone in config.zone_settings() for name in zone.caches}
    for name in config.caches:
        if name not in used:
            yield f'{dotted(("caches", name))}: no zone has it in "caches", so only `secondaryd flush` will flush it'
    if config.resolver and config.resolver.sharing:
        for use in islice(_other_uses(config.resolver.sharing.key, config), MAX_USES):
            yield f"resolver.sharing.key: {use}; whoever holds the sharing key can put anything in the cache"
    for text, applies in _about_zones(config).items():
        if origins := [origin for origin, zone in config.zones.items() if applies(zone)]:
            more = f" (and {len(origins) - 1:,} more zones)" * (len(origins) > 1)
            yield f"zone {name_to_text(origins[0])}{more}: {text}"


def _other_uses(key: Key, config: Config) -> Iterator[str]:
    """Some uses, such as by a remote, are errors, and so do not get this far."""
    for name, other in config.keys.items():
        if other.secret == key.secret and other.name != key.name:
            yield f"{dotted(('keys', name))} has the same secret"
    tables: dict[Section, KeyPath] = {}  # Zones with the same settings are named once.
    for origin, zone in config.zones.items():
        tables.setdefault(zone, ("zones", name_to_text(origin)))
    tables |= {template: ("templates", name) for name, template in config.templates.items()}
    parts = [(getattr(config, name), (name,)) for name in settings_of(Config)]
    for table, key_path in *parts, *tables.items():
        for name in settings_of(type(table)) if isinstance(table, Section) else ():
            value = getattr(table, name)
            if isinstance(value, Acl) and any(rule.key_name == key.name for rule in value.rules):
                yield f"{dotted((*key_path, name))} has this key too"


def _rules(zone: Zone) -> Iterator[Rule]:
    for acl in zone.allow_query, zone.allow_transfer, zone.allow_notify, zone.forward_updates:
        yield from acl.rules if acl else ()


def _about_zones(config: Config) -> dict[str, Callable[[Zone], object]]:
    server = config.server
    is_secured = bool(server.listen_tls or server.listen_quic)
    return {
        'it has "notify" but no "allow_transfer", so those who are notified cannot transfer it': lambda zone: (
            (zone.notify or zone.notify_ns) and not zone.allow_transfer
        ),
        'anybody can query this catalog, and so list its members; set "allow_query" (members inherit it, '
        'unless groups = { "*" = "TEMPLATE" } gives them another)': lambda zone: (
            zone.catalog and zone.allow_query is None
        ),
        'anybody can query this catalog, and so list its members; set "allow_query"': lambda zone: (
            zone.is_produced and zone.allow_query is None
        ),
        '"transfer_tls_only" refuses every transfer without server.listen_tls': lambda zone: (
            zone.transfer_tls_only and not is_secured
        ),
        'a "tls:" rule never matches without server.listen_tls and server.tls_client_ca': lambda zone: (
            any(rule.client_name for rule in _rules(zone)) and not (is_secured and server.tls_client_ca)
        ),
        '"wait_for" and "expire_signing_key" have no effect without "caches"': lambda zone: (
            (zone.wait_for or zone.expire_signing_key) and not zone.caches and not zone.groups
        ),
        "one of its primaries is this server itself": lambda zone: any(
            primary.address in server.addresses for primary in zone.primaries
        ),
    }


def is_world_readable(path: Path) -> bool:
    """Whether every user can read a file."""
    try:
        return bool(path.stat().st_mode & 0o004) and all(
            above.stat().st_mode & 0o001 for above in path.resolve().parents
        )
    except OSError:
        return False
