"""Which of a configuration's remotes are one zone's, for the commands that ask its servers."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import click
import trio

from secondaryd.config.load import load_available
from secondaryd.config.remotes import Remote, source_for
from secondaryd.config.schema import Config
from secondaryd.control.client import ControlClient
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint, parse_server
from secondaryd.peers.host_names import HostNames
from secondaryd.peers.network import Network
from secondaryd.status import DownstreamStatus, ZoneStatus
from secondaryd.wire.text import name_from_text

LOOKUP_TIMEOUT = 5.0


def config_for_asking(path: Path) -> Config:
    """The configuration, less what needs a variable of the daemon's environment that ours lacks."""
    config, unset = load_available(path)
    if unset:
        click.echo(f"warning: {path}: settings are left out, since these are not set: {', '.join(unset)}", err=True)
    return config


def look_up(remotes: Iterable[Remote]) -> HostNames:
    """The addresses of those that have host names, as far as they are found in time."""
    names = HostNames(Network())
    wanted = {remote.address.host for remote in remotes if remote.address.is_named}

    async def every() -> None:
        with trio.move_on_after(LOOKUP_TIMEOUT):
            async with trio.open_nursery() as nursery:
                for name in wanted:
                    nursery.start_soon(names.addresses, name)

    if wanted:
        with ThreadPoolExecutor(1) as thread:  # The caller may be within a run of trio.
            thread.submit(trio.run, every).result()
    return names


class ZoneRemotes:
    """Only the daemon's `status` of the zone tells the servers of a catalog's member, or of an added zone."""

    def __init__(self, config: Config, origin: bytes, status: ZoneStatus | None) -> None:
        own = config.zones.get(name_from_text(status.catalog) if status and status.catalog else origin)
        # The file does not say which template an added zone has, so any may describe its servers.
        variants = [own, *own.groups.values()] if own else list(config.templates.values())
        named = config.remotes | {one.name: one for zone in variants for one in (*zone.primaries, *zone.wait_for)}
        listed = [one for zone in variants for one in zone.notify]
        awaited = list(own.wait_for) if own else []
        if status:
            awaited = [named[name] for name in status.wait_for if name in named]
        names = look_up([*listed, *awaited])
        notified = {str(one.address): one for one in (*names.spread(listed), *listed)}
        self.primaries: list[Remote] = []
        self.downstreams: dict[str, Remote | None] = {}  # By address, or by name if that is all that is known
        if status:
            self.primaries = [named.get(one.name) or _plain(one.name, one.address, config) for one in status.primaries]
            self.downstreams = {
                one.address: notified.get(one.address) or _found(one, config) for one in status.downstreams
            }
            self.downstreams |= dict.fromkeys(name for name in status.wait_for if name not in named)
        elif own:
            self.primaries = list(own.primaries)
            self.downstreams = {str(one.address): one for one in names.spread(own.notify)}
        self.downstreams |= {str(one.address): one for one in names.spread(awaited)}

    def by_address(self) -> dict[Endpoint, Remote]:
        primaries = *look_up(self.primaries).spread(self.primaries), *self.primaries
        return {remote.address: remote for remote in (*self.downstreams.values(), *primaries) if remote}


def _found(downstream: DownstreamStatus, config: Config) -> Remote | None:
    """A server from the NS records. Of one that has only transferred the zone, we know no port."""
    if downstream.notified_serial is None and downstream.has_followed is None:
        return None
    return _plain(downstream.address, downstream.address, config)


def _plain(name: str, address: str, config: Config) -> Remote:
    endpoint = parse_server(address)
    if endpoint.is_named:
        return Remote(name, endpoint, sources=config.server.source)
    return Remote(name, endpoint, source=source_for(endpoint, config.server.source))


def remotes_of(config: Config, origin: bytes) -> dict[Endpoint, Remote]:
    status = None
    if origin not in config.zones:
        with suppress(SecondarydError):
            status = ControlClient(config.server.state_dir, patience=2).status(origin).zones[0]
    return ZoneRemotes(config, origin, status).by_address()


def remotes_in(path: Path | None, origin: bytes) -> dict[Endpoint, Remote]:
    """The same for a configuration that nobody has named. It may be another user's, and then gives none."""
    try:
        return remotes_of(config_for_asking(path), origin) if path else {}
    except SecondarydError:
        return {}
