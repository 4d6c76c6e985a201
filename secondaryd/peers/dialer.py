"""Opens sockets and connections along routes."""

from pathlib import Path
from typing import TYPE_CHECKING

import trio

from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import DatagramSocket, ExchangeError
from secondaryd.net.quic.extra import require_qh3
from secondaryd.net.stream import hang_up
from secondaryd.peers.host_names import HostNames
from secondaryd.peers.named import NamedUdp, connect_to_any
from secondaryd.peers.network import Network
from secondaryd.peers.route import Route, Transport

if TYPE_CHECKING:
    import ssl

    from secondaryd.net.quic.stream import QuicContext

ALPN = {"tls": ("dot",), "xot": ("dot",), "https": ("h2",)}


class Dialer:
    """It has the one cache of TLS contexts, with one for each set of files in the configuration.

    Failures are ExchangeErrors.
    """

    def __init__(self, network: Network | None = None) -> None:
        self._network = network or Network()
        self.names = HostNames(self._network)
        self._contexts: dict[tuple[Transport, Path | None, Path | None, Path | None], ssl.SSLContext] = {}
        self._quic_contexts: dict[tuple[Path | None, Path | None, Path | None], QuicContext] = {}

    def forget_certificates(self) -> None:
        """Read the files again at the next connection."""
        self._contexts.clear()
        self._quic_contexts.clear()

    def open_datagrams(self, route: Route) -> DatagramSocket:
        if route.address.is_named:
            return NamedUdp(route, self.names, self.open_datagrams)
        return self._network.open_datagrams(route.address, route.source)

    async def connect(self, route: Route, timeout: float) -> trio.abc.Stream:
        """A lookup, the connection and the TLS handshake may each take `timeout`."""
        if route.address.is_named:
            return await connect_to_any(route, self.names, timeout, self.connect)
        if route.transport == "quic":
            return await self._quic_context_for(route).connect(self.open_datagrams(route), route.server_name, timeout)
        if route.transport not in ALPN:
            return await self._network.connect(route.address, route.source, timeout)
        from secondaryd.net import tls

        context = self._context_for(route)
        stream = await self._network.connect(route.address, route.source, timeout)
        secured = await tls.secure(stream, context, route.server_name, timeout)
        if route.transport == "xot" and secured.selected_alpn_protocol() != "dot":
            await hang_up(secured)
            raise ExchangeError('TLS: it did not agree to the ALPN token "dot", which RFC 9103 requires')
        return secured

    def _context_for(self, route: Route) -> "ssl.SSLContext":
        from secondaryd.net import tls

        files = route.tls_ca, route.tls_cert, route.tls_key
        if context := self._contexts.get((route.transport, *files)):
            return context
        minimum = tls.TLS_1_3 if route.transport == "xot" else tls.TLS_1_2
        try:
            context = tls.client_context(*files, alpn=ALPN[route.transport], minimum=minimum)
        except SecondarydError as error:
            raise ExchangeError.like(error) from None
        self._contexts[route.transport, *files] = context
        return context

    def _quic_context_for(self, route: Route) -> "QuicContext":
        files = route.tls_ca, route.tls_cert, route.tls_key
        if files not in self._quic_contexts:
            try:
                require_qh3()
                from secondaryd.net.quic.stream import QuicContext

                self._quic_contexts[files] = QuicContext(*files)
            except SecondarydError as error:
                raise ExchangeError.like(error) from None
        return self._quic_contexts[files]
