"""Tries the key files that the daemon reads only when it first needs them, so that `check` and `reload` fail early."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.net.quic.extra import require_qh3
from secondaryd.wire.constants import DNSKEY, DS
from secondaryd.wire.text import name_to_text


def problems(config: Config, zones: Mapping[bytes, Zone]) -> list[str]:
    """One line for each client certificate, authority, signing key or trust anchor that cannot be used.

    `zones` are those of the file together with the added ones.
    """
    found: dict[str, None] = {}
    for attempt in _attempts(config, zones):
        try:
            attempt()
        except SecondarydError as error:
            found[str(error)] = None
    return list(found)


def unused_certificate_problems(config: Config) -> list[str]:
    """A `tls_cert` that nothing listens with stops no start or reload, but `check` and `reload` both report it."""
    server = config.server
    if not server.tls_cert or server.listen_tls or server.listen_quic:
        return []
    from secondaryd.net.tls import server_context

    try:
        server_context(server.tls_cert, server.tls_key, server.tls_client_ca)
    except SecondarydError as error:
        return [str(error)]
    return []


def require_usable(config: Config, zones: Mapping[bytes, Zone]) -> None:
    """Raises SecondarydError, with every problem."""
    if found := problems(config, zones):
        raise SecondarydError("\n".join(found))


def _attempts(config: Config, zones: Mapping[bytes, Zone]) -> Iterator[Callable[[], object]]:
    """The modules are imported only if they are needed, since they are slow to load and stay in memory."""
    for files in config.tls_files():
        from secondaryd.net.tls import client_context

        yield partial(client_context, *files)
    if config.uses_quic():
        yield partial(try_quic, config)
    for remote in config.remotes.values():
        if remote.quic and remote.tls_cert:
            yield partial(_try_for_quic, remote.tls_cert, remote.tls_key)
    signing_keys: set[Path] = set()
    anchored: dict[tuple[Path, ...], list[bytes]] = {}
    for origin, zone in zones.items():
        for settings in zone, *zone.groups.values():
            if settings.expire_signing_key:
                signing_keys.add(settings.expire_signing_key)
            if settings.trust_anchors:
                anchored.setdefault(settings.trust_anchors, [])
        if zone.trust_anchors and zone.verify_dnssec:
            anchored[zone.trust_anchors].append(origin)
    for path in sorted(signing_keys):
        from secondaryd.fanout.drivers.keyfile import read_key

        yield partial(read_key, path)
    for paths, origins in anchored.items():
        yield partial(_try_anchors, paths, origins)


def try_quic(config: Config) -> None:
    """Raises SecondarydError if the library is missing, or cannot use the server's certificate."""
    require_qh3()
    if config.server.listen_quic:
        _try_for_quic(config.server.tls_cert, config.server.tls_key)


def _try_for_quic(cert: Path | None, key: Path | None) -> None:
    require_qh3()
    from secondaryd.net.quic.session import configuration

    configuration(cert, key, 1.0, is_client=True)


def _try_anchors(paths: tuple[Path, ...], origins: list[bytes]) -> None:
    from secondaryd.content.masterfile.read import ZoneFileError, read_records

    owners: set[bytes] = set()
    for path in paths:
        if not (found := {record.owner.lower() for record in read_records(path) if record.rtype in (DS, DNSKEY)}):
            raise ZoneFileError(path, None, "it has no DS or DNSKEY record")
        owners |= found
    if lacking := [origin for origin in origins if origin not in owners]:
        raise ZoneFileError(paths[0], None, f"trust_anchors has no DS or DNSKEY record for {name_to_text(lacking[0])}")
