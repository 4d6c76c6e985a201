"""Whose datagrams the workers pass to us without a limit."""

from collections.abc import Callable

from secondaryd.config.zones import Zone
from secondaryd.net.address import unscoped
from secondaryd.peers.host_names import HostAddresses, HostNames
from secondaryd.zones.events import SettingsApplied, ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState


class PrimaryHosts(ZoneObserver):
    """Calls `know` with the addresses that settings name. Others become known with their first accepted request."""

    heeds = (SettingsApplied,)

    def __init__(self, know: Callable[[str], None], names: HostNames) -> None:
        self._names = names
        self._know = know
        self._last: Zone | None = None

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        config = zone.config
        if config is self._last:
            return
        self._last = config
        for remote in *config.primaries, *config.notify:
            if remote.address.is_named:
                self._names.find(remote.address.host, self, self._know_all)
            else:
                self._know(unscoped(remote.address.host))
        for rule in *config.allow_notify.rules, *config.allow_transfer.rules, *config.forward_updates.rules:
            if rule.network and rule.network.num_addresses == 1:
                self._know(unscoped(str(rule.network.network_address)))

    def _know_all(self, found: HostAddresses) -> None:
        for host in found.hosts:
            self._know(unscoped(host))
