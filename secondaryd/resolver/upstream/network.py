"""Takes queries to servers over UDP, TCP or TLS."""

import ssl
from pathlib import Path

import trio

from secondaryd.config.remotes import source_for
from secondaryd.errors import SecondarydError
from secondaryd.net import tls
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.network import connect
from secondaryd.resolver.budget import DEADLINE
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.resolver.upstream.exchange import Carrier, UpstreamExchange
from secondaryd.resolver.upstream.streams import StreamPool
from secondaryd.resolver.upstream.udp import UdpSender


class NetworkCarrier(Carrier):
    def __init__(self, pump: Pump) -> None:
        self._udp = UdpSender(pump)
        self._streams = StreamPool(pump, self._dial)
        self._contexts: dict[Path | None, ssl.SSLContext] = {}
        self._sources: tuple[str, ...] = ()

    def reconfigure(self, settings: Settings) -> None:
        """Read the authorities' certificates again. A file that cannot be read now is tried when it is needed."""
        self._streams.retire_all()
        self._udp.close_spares()
        self._sources = settings.sources
        groups = (*settings.forwarders.values(), *settings.stubs.values())
        old, self._contexts = self._contexts, {}
        for ca in {server.tls_ca for servers in groups for server in servers if server.tls}:
            try:
                self._context(ca)
            except ExchangeError:
                if ca in old:
                    self._contexts[ca] = old[ca]

    def close(self) -> None:
        self._udp.close_spares()

    def send(self, exchange: UpstreamExchange) -> None:
        if exchange.tcp or exchange.server.tls:
            self._streams.send(exchange)
        else:
            self._udp.send(exchange, self._source_for(exchange.server))

    def _source_for(self, server: UpstreamServer) -> str | None:
        if server.source is not None or not self._sources:
            return server.source
        return source_for(Endpoint(server.host, server.port), self._sources)

    async def _dial(self, server: UpstreamServer) -> trio.abc.Stream:
        context = self._context(server.tls_ca) if server.tls else None
        stream = await connect((server.host, server.port), timeout=DEADLINE, source=self._source_for(server))
        return await tls.secure(stream, context, server.tls_name or server.host, DEADLINE) if context else stream

    def _context(self, ca: Path | None) -> ssl.SSLContext:
        if ca not in self._contexts:
            try:
                self._contexts[ca] = tls.client_context(ca)
            except SecondarydError as error:
                raise ExchangeError(str(error)) from None
        return self._contexts[ca]
