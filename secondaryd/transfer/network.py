"""How other servers are reached. Simulations put their own in its place."""

import socket
from typing import TYPE_CHECKING, Protocol

import trio

from secondaryd.config.schema import Remote
from secondaryd.errors import reason
from secondaryd.net.exchange import ConnectedUdp, Exchange, ExchangeError, connect, over_udp
from secondaryd.net.plain import PlainStream

if TYPE_CHECKING:
    import ssl


class DatagramSocket(Protocol):
    """Connected to one server. Failures are ExchangeErrors."""

    def send(self, message: bytes) -> None: ...

    async def receive(self) -> list[bytes]: ...

    def close(self) -> None: ...


class Network:
    """Failures are ExchangeErrors, or SecondarydErrors for a certificate that cannot be read."""

    def __init__(self) -> None:
        self._contexts: dict[Remote, ssl.SSLContext] = {}

    def forget_certificates(self) -> None:
        """Read the files again at the next connection."""
        self._contexts.clear()

    async def send(self, remote: Remote, exchange: Exchange, timeout: float) -> None:
        """Ask over UDP, and return when the reply has come."""
        await over_udp(remote.address, [exchange], timeout=timeout, source=remote.source)

    async def look_up(self, name: str) -> tuple[str, ...]:
        """The addresses that the system's resolver gives for a name, which ends in a dot."""
        try:
            found = await trio.socket.getaddrinfo(name.encode(), None, type=socket.SOCK_DGRAM)
        except OSError as error:
            raise ExchangeError(reason(error)) from None
        return tuple(dict.fromkeys(str(address[0]) for *_, address in found))

    def open_datagrams(self, remote: Remote) -> DatagramSocket:
        return ConnectedUdp(remote.address, remote.source)

    async def connect(self, remote: Remote, timeout: float) -> trio.abc.Stream:
        if not remote.tls:
            return PlainStream(await connect(remote.address, timeout=timeout, source=remote.source))
        from secondaryd.net import tls

        if remote not in self._contexts:
            self._contexts[remote] = tls.client_context(
                remote.tls_ca, remote.tls_cert, remote.tls_key, minimum=tls.TLS_1_3
            )
        context, stream = self._contexts[remote], await connect(remote.address, timeout=timeout, source=remote.source)
        secured = await tls.secure(stream, context, remote.tls_name or remote.address.host, timeout)
        if secured.selected_alpn_protocol() != "dot":
            await trio.aclose_forcefully(secured)
            raise ExchangeError('TLS: it did not agree to the ALPN token "dot", which RFC 9103 requires')
        return secured
