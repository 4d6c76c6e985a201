"""What stands in for the network where other servers are simulated."""

from collections.abc import Awaitable
from functools import partial
from typing import Protocol

import trio

from secondaryd import log
from secondaryd.net.exchange import ExchangeError
from secondaryd.resolver.budget import Failure
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.exchange import Carrier, Passage, UpstreamExchange
from secondaryd.wire.ede import EDE_OTHER
from secondaryd.wire.message import Message


class Transport(Protocol):
    """Other servers, as a simulation provides them."""

    def ask(self, server: UpstreamServer, query: Message, *, tcp: bool, timeout: float) -> Awaitable[Message]:
        """The reply whose ID and question match. Raises ExchangeError, which is a Silence if time ran out."""


class _TaskPassage(Passage):
    def __init__(self, scope: trio.CancelScope) -> None:
        self._scope = scope

    def end(self) -> None:
        self._scope.cancel()


class TransportCarrier(Carrier):
    """Gives each exchange to a Transport, in a task of its own."""

    def __init__(self, pump: Pump, transport: Transport) -> None:
        self._pump = pump
        self._transport = transport

    def send(self, exchange: UpstreamExchange) -> None:
        exchange.passage = _TaskPassage(self._pump.spawn(partial(self._ask, exchange)))

    async def _ask(self, exchange: UpstreamExchange) -> None:
        try:
            exchange.reply = await self._transport.ask(
                exchange.server, exchange.query, tcp=exchange.tcp, timeout=exchange.timeout
            )
        except ExchangeError as error:
            exchange.error = error
        except Exception:
            log.bug("resolving")
            exchange.failure = Failure(EDE_OTHER, "internal error")
        self._pump.machine.wake(exchange)
        self._pump.drain()
