"""Watches the listening addresses, which may come up long after the start."""

from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio

from secondaryd import log
from secondaryd.daemon.listeners import Listeners
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint

INTERVAL = 1.0


class AddressWatcher:
    """`listeners` gives the sockets now in use, and `rebind` replaces those whose interface has changed."""

    def __init__(self, listeners: Callable[[], Listeners], rebind: Callable[[], Awaitable[None]]) -> None:
        self._listeners, self._rebind = listeners, rebind
        self._not_up: list[Endpoint] = []
        self._last_error = ""

    async def run(self) -> NoReturn:
        while True:
            if self._listeners().is_outdated():
                await self._try_rebind()
            self._report(self._listeners())
            await trio.sleep(INTERVAL)

    async def _try_rebind(self) -> None:
        try:
            await self._rebind()
        except SecondarydError as error:
            if str(error) != self._last_error:
                log.error("address not served", error=error)
            self._last_error = str(error)
        else:
            self._last_error = ""

    def _report(self, listeners: Listeners) -> None:
        before, self._not_up = self._not_up, listeners.not_up()
        for address in listeners.addresses:
            if address in self._not_up and address not in before:
                log.warning("address not up", address=address, reason="it will be served once this machine has it")
            elif address in before and address not in self._not_up:
                log.info("address up", address=address)
