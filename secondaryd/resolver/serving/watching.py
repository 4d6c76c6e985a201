"""Copies of the resolver's traffic, for dnstap and `tail`, while somebody wants them."""

from typing import Any

from secondaryd.net.batch import Route
from secondaryd.net.hosts import host_of, pack_ip
from secondaryd.resolver.pump import Channel, Pump
from secondaryd.resolver.secondary import Secondary

_NOBODY = memoryview(bytes(8)).cast("q")


class Watcher(Channel):
    def __init__(self, pump: Pump, secondary: Secondary | None) -> None:
        Channel.__init__(self)
        self._pump = pump
        self._tap = secondary.tap if secondary else None
        self._tapping = secondary.tapping if secondary else _NOBODY

    def is_on(self) -> bool:
        return bool(self._tapping[0])

    def see(self, transport: str, route: Route, local: tuple[Any, ...], query: bytes, response: bytes | None) -> None:
        if self._tap is not None:
            self._tap.note(query, response or b"")
            self._tap.label(transport, pack_ip(host_of(route[0])), route, local)
            self._pump.flush_soon(self)

    def flush(self) -> None:
        if self._tap is not None:
            self._tap.flush()
