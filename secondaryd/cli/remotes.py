"""Which of a configuration's remotes are one zone's, for the commands that ask its servers."""

from contextlib import suppress
from pathlib import Path

from secondaryd.config.load import load
from secondaryd.config.remotes import Remote, source_for
from secondaryd.config.schema import Config
from secondaryd.control.client import ControlClient
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.status import ZoneStatus
from secondaryd.wire.text import name_from_text


class ZoneRemotes:
    """Only the daemon's `status` of the zone tells the servers of a catalog's member, or of an added zone."""

    def __init__(self, config: Config, origin: bytes, status: ZoneStatus | None) -> None:
        own = config.zones.get(name_from_text(status.catalog) if status and status.catalog else origin)
        # The file does not say which template an added zone has, so any may describe its servers.
        variants = [own, *own.groups.values()] if own else list(config.templates.values())
        named = config.remotes | {one.name: one for zone in variants for one in (*zone.primaries, *zone.wait_for)}
        notified = {str(one.address): one for zone in variants for one in zone.notify}
        self.primaries: list[Remote] = []
        self.downstreams: dict[str, Remote | None] = {}  # By address, or by name if that is all that is known
        if status:
            self.primaries = [named.get(one.name) or _plain(one.name, one.address, config) for one in status.primaries]
            self.downstreams = {one.address: notified.get(one.address) for one in status.downstreams}
            for name in status.wait_for:
                self.downstreams[str(named[name].address) if name in named else name] = named.get(name)
        elif own:
            self.primaries = list(own.primaries)
            self.downstreams = {str(one.address): one for one in (*own.notify, *own.wait_for)}

    def by_address(self) -> dict[Endpoint, Remote]:
        return {remote.address: remote for remote in (*self.downstreams.values(), *self.primaries) if remote}


def _plain(name: str, address: str, config: Config) -> Remote:
    endpoint = parse_endpoint(address)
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
        return remotes_of(load(path), origin) if path else {}
    except SecondarydError:
        return {}
