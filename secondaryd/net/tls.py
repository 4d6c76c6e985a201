"""TLS handshakes on trio streams. The contexts for them can be had from here too."""

import ssl
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from secondaryd.errors import reason
from secondaryd.net.address import unscoped
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.tls_context import (
    TLS_1_2,
    TLS_1_3,
    Identity,
    Pem,
    client_context,
    names_in,
    read_identity,
    read_pem,
    server_context,
    why_distrusted,
)

__all__ = [
    "TLS_1_2",
    "TLS_1_3",
    "Identity",
    "Pem",
    "Secured",
    "TlsAcceptor",
    "accept",
    "client_context",
    "client_names",
    "read_identity",
    "read_pem",
    "secure",
    "server_context",
]

S = TypeVar("S", bound=trio.abc.Stream)
Secured = trio.SSLStream[trio.SocketStream]


async def accept(stream: trio.SocketStream, context: ssl.SSLContext, timeout: float) -> Secured:
    """The server's handshake. Raises one of `stream.HANGUPS`."""
    secured = trio.SSLStream(stream, context, server_side=True, https_compatible=True)
    with trio.fail_after(timeout):
        await secured.do_handshake()
    return secured


class TlsAcceptor:
    """Accepts TLS connections, and ends those that rest on a client authority that has been withdrawn."""

    def __init__(self, alpn: Sequence[str]) -> None:
        self._alpn = alpn
        self._context: ssl.SSLContext | None = None
        self._authorities = frozenset[bytes]()
        self._certified: set[trio.CancelScope] = set()  # Connections that have shown a certificate, or still may.

    def reconfigure(self, identity: Identity | None) -> None:
        """The ssl module does not say which authority vouched for a client, so all that any did must come again."""
        authorities = identity.authorities() if identity else frozenset[bytes]()
        if not self._authorities <= authorities:
            for scope in self._certified:
                scope.cancel()
        self._authorities = authorities
        self._context = server_context(*identity, alpn=self._alpn) if identity else None

    async def serve(
        self, stream: trio.SocketStream, timeout: float, handler: Callable[[Secured], Awaitable[None]]
    ) -> None:
        """Run `handler` after the handshake. Raises one of `stream.HANGUPS`."""
        if self._context is None:
            return
        with trio.CancelScope() as scope:
            self._certified.add(scope)
            try:
                secured = await accept(stream, self._context, timeout)
                if not secured.getpeercert():
                    self._certified.remove(scope)
                await handler(secured)
            finally:
                self._certified.discard(scope)


async def secure(stream: S, context: ssl.SSLContext, name: str, timeout: float) -> trio.SSLStream[S]:
    """The client's handshake with the server `name`, which may be an address. Raises ExchangeError.

    On failure `stream` is closed.
    """
    try:
        secured = trio.SSLStream(stream, context, server_hostname=unscoped(name).rstrip("."), https_compatible=True)
        with trio.fail_after(timeout):
            await secured.do_handshake()
    except BaseException as error:
        await trio.aclose_forcefully(stream)
        if isinstance(error, trio.TooSlowError):
            raise ExchangeError(f"no TLS handshake in {timeout:g}s") from None
        if isinstance(error, trio.BrokenResourceError | OSError | ValueError):
            raise ExchangeError(f"TLS: {_explain(error.__cause__ or error)}") from None
        raise
    return secured


def _explain(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return why_distrusted(error)
    if isinstance(error, ssl.SSLError):
        return (error.reason or "the handshake failed").lower().replace("_", " ")
    if isinstance(error, trio.BrokenResourceError):
        return _explain(error.__cause__) if error.__cause__ else "the connection broke"
    return reason(error) if isinstance(error, OSError) else str(error)


def client_names(secured: Secured) -> tuple[str, ...]:
    return names_in(secured.getpeercert() or {})
