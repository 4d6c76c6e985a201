"""Warnings about a configuration that is valid, but probably not what its author meant."""

from collections.abc import Callable, Iterator
from pathlib import Path

from secondaryd.config.problems import dotted
from secondaryd.config.schema import Config, Zone
from secondaryd.wire.text import name_to_text

MIN_SECRET = 16


def warnings(config: Config) -> Iterator[str]:
    if not config.zones and not config.resolver:
        yield "there are no zones and no resolver, so nothing will be answered"
    elif config.zones and not (config.server.listen or config.server.listen_tls):
        yield "server.listen is empty, so the zones will be kept but not answered for"
    for name, key in config.keys.items():
        if len(key.secret) < MIN_SECRET:
            yield f"{dotted(('keys', name))}: the secret is short; `secondaryd keygen` makes a good one"
    used = {name for zone in config.zones.values() for one in (zone, *zone.groups.values()) for name in one.caches}
    for name in config.caches:
        if name not in used:
            yield f'{dotted(("caches", name))}: no zone has it in "caches", so only `secondaryd expire` will flush it'
    for text, applies in _about_zones(config).items():
        if origins := [origin for origin, zone in config.zones.items() if applies(zone)]:
            more = f" (and {len(origins) - 1:,} more zones)" * (len(origins) > 1)
            yield f"zone {name_to_text(origins[0])}{more}: {text}"


def _about_zones(config: Config) -> dict[str, Callable[[Zone], object]]:
    server = config.server
    return {
        'it has "notify" but no "allow_transfer", so those who are notified cannot transfer it': lambda zone: (
            zone.notify and not zone.allow_transfer
        ),
        '"transfer_tls_only" refuses every transfer without server.listen_tls': lambda zone: (
            zone.transfer_tls_only and not server.listen_tls
        ),
        'a "tls:" rule never matches without server.listen_tls and server.tls_client_ca': lambda zone: (
            any(rule.client_name for rule in zone.allow_transfer.rules + zone.allow_notify.rules)
            and not (server.listen_tls and server.tls_client_ca)
        ),
        '"wait_for" and "expire_signing_key" have no effect without "caches"': lambda zone: (
            (zone.wait_for or zone.expire_signing_key) and not zone.caches and not zone.groups
        ),
        "one of its primaries is this server itself": lambda zone: any(
            primary.address in server.listen + server.listen_tls for primary in zone.primaries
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
