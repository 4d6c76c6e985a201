"""Learn a daemon's part in a zone's graph from its HTTP listener, its control socket or its configuration."""

import socket
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

import msgspec

from secondaryd.cli.locate import config_using, state_dir_of
from secondaryd.cli.remotes import config_for_asking, look_up
from secondaryd.config.schema import Config, Zone
from secondaryd.control.client import ControlClient, Refused
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.report.graph import DaemonReport
from secondaryd.status import CacheStatus, DownstreamStatus, PrimaryStatus, ResolverStatus, Status, ZoneStatus
from secondaryd.wire.text import name_to_text

TIMEOUT = 10
MAX_REPLY = 256 << 20
_SCHEMES = "http://", "https://"
_LOOPBACK = ["127.0.0.1", "::1"]


def _label_and_source(argument: str) -> tuple[str, str]:
    """`argument` is SOURCE or NAME=SOURCE."""
    label, equals, source = argument.partition("=")
    if not equals or "/" in label or Path(argument).exists():
        return "", argument
    return label, source


def config_of(argument: str) -> Path | None:
    """The daemon's configuration file, if it is on this machine and can be found."""
    _, source = _label_and_source(argument)
    if source.startswith(_SCHEMES):
        return None
    return config_using(Path(source)) if Path(source).is_dir() else Path(source)


def read_source(argument: str, zone: bytes) -> DaemonReport:
    label, source = _label_and_source(argument)
    daemon = _from_url(source, zone) if source.startswith(_SCHEMES) else _from_path(Path(source), zone)
    with suppress(ValueError):
        daemon.addresses.insert(0, str(parse_endpoint(label)))
    return daemon._replace(name=label or daemon.name)


def _known_as(listen: list[str], hosts: list[str]) -> list[str]:
    """A daemon that listens on every address is known by those of its host."""
    addresses: list[Endpoint] = []
    for endpoint in (parse_endpoint(address) for address in listen):
        if endpoint.is_wildcard:
            addresses += filter(endpoint.overlaps, (Endpoint(host, endpoint.port) for host in hosts))
        else:
            addresses.append(endpoint)
    return list(map(str, addresses))


def _from_status(name: str, status: Status, zone: bytes, hosts: list[str]) -> DaemonReport:
    text = name_to_text(zone)
    if status.resolver:
        status.resolver.listen = _known_as(status.resolver.listen, hosts) or status.resolver.listen
    found = next((each for each in status.zones if each.name == text), None)
    return DaemonReport(name, _known_as(status.listen, hosts), found, status.resolver)


def _from_url(url: str, zone: bytes) -> DaemonReport:
    api = f"{url.rstrip('/').removesuffix('/api/status')}/api/status"
    try:
        try:
            status = _fetch(f"{api}?zone={quote(name_to_text(zone), safe='')}")
        except HTTPError as error:
            if error.code != 404:
                raise
            status = _fetch(api)  # It lacks the zone, but may be one of the zone's caches.
        parts = urlsplit(url)
        hosts = list(dict.fromkeys(str(address[0]) for *_, address in socket.getaddrinfo(parts.hostname, None)))
    except (msgspec.DecodeError, RecursionError):
        raise SecondarydError(f"{url}: that is not secondaryd's HTTP listener") from None
    except (OSError, ValueError, HTTPException) as error:
        cause = error.reason if isinstance(error, URLError) and isinstance(error.reason, OSError) else error
        raise SecondarydError(f"{url}: {reason(cause)}") from None
    return _from_status(parts.netloc, status, zone, hosts)


def _fetch(url: str) -> Status:
    with urlopen(url, timeout=TIMEOUT) as response:
        return msgspec.json.decode(response.read(MAX_REPLY), type=Status)


def _from_path(path: Path, zone: bytes) -> DaemonReport:
    name = path.absolute().parent.name if path.name in ("config.toml", "state") else path.stem
    client = ControlClient(path if path.is_dir() else state_dir_of(path), TIMEOUT)
    try:
        try:
            status = client.status(zone)
        except Refused:
            status = client.status()
    except SecondarydError:
        if path.is_dir():
            raise
        return _from_config(name, config_for_asking(path), zone)
    return _from_status(name, status, zone, _LOOPBACK)


def _from_config(name: str, config: Config, zone: bytes) -> DaemonReport:
    resolver = None
    if config.resolver:
        peers = config.resolver.sharing.peers if config.resolver.sharing else ()
        listen = _known_as(list(map(str, config.resolver.listen)), _LOOPBACK)
        resolver = ResolverStatus(listen=listen, peers=list(map(str, peers)))
    settings = config.zones.get(zone)
    addresses = _known_as(list(map(str, config.server.listen)), _LOOPBACK)
    planned = _planned(config, zone, settings) if settings else None
    return DaemonReport(name, addresses, planned, resolver, running=False)


def _planned(config: Config, zone: bytes, settings: Zone) -> ZoneStatus:
    caches = {name: config.caches[name] for name in settings.own_caches}
    names = look_up([*settings.primaries, *settings.notify])
    primaries = [
        PrimaryStatus(name=one.name, address=str(one.address), hosts=list(names.known(one.address.host).hosts))
        for one in settings.primaries
    ]
    return ZoneStatus(
        name=name_to_text(zone),
        role="primary" if settings.is_primary else "secondary",
        state="loading",
        primaries=primaries,
        downstreams=[DownstreamStatus(address=str(remote.address)) for remote in names.spread(settings.notify)],
        caches=[CacheStatus(name=name, protocol=c.protocol, address=c.shown_address()) for name, c in caches.items()],
    )
