"""All that the resolver is told. Main reads the files that it needs, so that a bad one changes nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from secondaryd.config.resolver import Resolver
from secondaryd.config.schema import Config, Limits, Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint
from secondaryd.net.tls import Identity, client_context, read_identity
from secondaryd.resolver.local.files import read_local
from secondaryd.resolver.local.special import SPECIAL_ZONES
from secondaryd.resolver.rootfiles import read_anchors, read_hints
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text
from secondaryd.wire.tsig import Key

Kind = Literal["udp", "tcp", "tls", "https"]
Listener = tuple[Kind, Endpoint]


class ResolverConfig(NamedTuple):
    """`keys` are by wire name. It holds nothing of the zones or their store."""

    resolver: Resolver
    settings: Settings
    identity: Identity | None
    keys: dict[bytes, Key]
    limits: Limits
    expire_opcode: int
    nsid: str | None
    log_format: str
    log_level: str
    managed_anchors: tuple[Record, ...]
    state_dir: Path

    @property
    def listeners(self) -> list[Listener]:
        resolver = self.resolver
        addresses: dict[Kind, tuple[Endpoint, ...]] = {
            "udp": resolver.listen,
            "tcp": resolver.listen,
            "tls": resolver.listen_tls,
            "https": resolver.listen_https,
        }
        return [(kind, address) for kind in addresses for address in dict.fromkeys(addresses[kind])]

    @property
    def addresses(self) -> list[str]:
        return list(dict.fromkeys(str(address) for _, address in self.listeners))


def resolver_config(config: Config) -> ResolverConfig:
    """Raises SecondarydError if a file cannot be used."""
    resolver, server = config.resolver, config.server
    assert resolver
    settings = settings_for(resolver, server.udp_payload, server.source)
    managed = tuple(record for path in resolver.managed_trust_anchors for record in read_anchors(path))
    if both := {one.owner.lower() for one in managed} & {one.owner.lower() for one in settings.trust_anchors}:
        zone = name_to_text(min(both))  # The fixed anchor would keep a revoked key trusted.
        raise SecondarydError(f'{zone} has anchors in both "trust_anchors" and "managed_trust_anchors"; keep one')
    return ResolverConfig(
        resolver,
        settings,
        _identity(resolver),
        {key.name: key for key in config.keys.values()},
        config.limits,
        server.expire_opcode,
        server.nsid,
        config.log.format,
        config.log.level,
        managed,
        server.state_dir,
    )


def settings_for(resolver: Resolver, payload: int, sources: tuple[str, ...] = ()) -> Settings:
    """The engine's share. Raises SecondarydError."""
    for authority in {remote.tls_ca for remotes in resolver.forward.values() for remote in remotes if remote.tls_ca}:
        client_context(authority)
    resolved = frozenset(resolver.resolve_special_zones)
    return Settings(
        stubs=_servers(resolver.stub),
        forwarders=_servers(resolver.forward),
        root_hints=read_hints(resolver.root_hints, resolver.referral_port) if resolver.root_hints else (),
        trust_anchors=tuple(record for path in resolver.trust_anchors for record in read_anchors(path)),
        negative_trust_anchors=frozenset(resolver.negative_trust_anchors),
        max_clock_skew=resolver.max_clock_skew,
        local_records=read_local(resolver.local_records, resolver.hosts_files),
        special_zones=frozenset(zone for zone in SPECIAL_ZONES if resolved.isdisjoint(ancestors(zone))),
        filter_private=resolver.filter_private_addresses,
        private_names=frozenset(resolver.private_names),
        local_zones=resolver.local_zones,
        prefetch=resolver.prefetch,
        priming=resolver.root_priming,
        cache_size=resolver.cache_size,
        serve_stale=resolver.serve_stale,
        min_ttl=resolver.min_ttl,
        max_ttl=resolver.max_ttl,
        minimise=resolver.qname_minimisation,
        aggressive=resolver.aggressive_nsec,
        ipv4=resolver.ipv4,
        ipv6=resolver.ipv6,
        referral_port=resolver.referral_port,
        sources=sources,
        payload=payload,
    )


def _servers(zones: Mapping[bytes, tuple[Remote, ...]]) -> dict[bytes, tuple[UpstreamServer, ...]]:
    return {
        zone: tuple(
            UpstreamServer(*remote.address, remote.tls, remote.tls_name, remote.tls_ca, remote.source)
            for remote in remotes
        )
        for zone, remotes in zones.items()
    }


def _identity(resolver: Resolver) -> Identity | None:
    if not (resolver.tls_cert and (resolver.listen_tls or resolver.listen_https)):
        return None
    return read_identity(resolver.tls_cert, resolver.tls_key, resolver.tls_client_ca)
