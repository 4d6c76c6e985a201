"""TLS handshakes on trio streams. The contexts for them can be had from here too."""

import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from secondaryd.errors import reason
from secondaryd.net.address import unscoped
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.stream import hang_up
from secondaryd.net.tls_context import (
    TLS_1_2,
    TLS_1_3,
    Identity,
    Pem,
    client_context,
    read_identity,
    read_pem,
    server_context,
)
from secondaryd.net.tls_server import ServerContext
from secondaryd.net.trust import ChainVerdict, why_distrusted

__all__ = [
    "TLS_1_2",
    "TLS_1_3",
    "Identity",
    "Pem",
    "Secured",
    "TlsAcceptor",
    "accept",
    "client_context",
    "read_identity",
    "read_pem",
    "secure",
    "server_context",
]

S = TypeVar("S", bound=trio.abc.Stream)
Secured = trio.SSLStream[trio.SocketStream]
SecuredHandler = Callable[[Secured, tuple[str, ...]], Awaitable[None]]


async def accept(stream: trio.SocketStream, context: ServerContext, timeout: float) -> tuple[Secured, ChainVerdict]:
    """The server's handshake, and what the client's certificate is worth. Raises one of `stream.HANGUPS`."""
    secured = trio.SSLStream(stream, context, server_side=True)
    with trio.fail_after(timeout):
        await secured.do_handshake()
    return secured, context.judge(secured._ssl_object)


class TlsAcceptor:
    """Accepts TLS connections, and ends those whose certificate expires, or whose authority is withdrawn."""

    def __init__(self, alpn: Sequence[str]) -> None:
        self._alpn = alpn
        self._context: ServerContext | None = None
        self._identity: Identity | None = None
        self._certified: set[trio.CancelScope] = set()  # Connections that are known by a certificate, or still may be.

    def reconfigure(self, identity: Identity | None) -> None:
        """If any authority has gone, every client that one vouched for must come again."""
        if identity == self._identity:  # A new context would resume none of the old one's sessions.
            return
        if self._identity and self._identity.trusts_more_than(identity):
            for scope in self._certified:
                scope.cancel()
        self._context = server_context(*identity, alpn=self._alpn) if identity else None
        self._identity = identity

    async def serve(self, stream: trio.SocketStream, timeout: float, handler: SecuredHandler) -> None:
        """Run `handler` after the handshake, with the client's names. Raises one of `stream.HANGUPS`."""
        if self._context is None:
            return
        with trio.CancelScope() as scope:
            self._certified.add(scope)
            try:
                secured, verdict = await accept(stream, self._context, timeout)
                if not verdict.is_trusted:
                    self._certified.remove(scope)
                scope.deadline = trio.current_time() + verdict.until - time.time()
                try:
                    await handler(secured, verdict.names)
                finally:
                    await hang_up(secured)
            finally:
                self._certified.discard(scope)


async def secure(stream: S, context: ssl.SSLContext, name: str, timeout: float) -> trio.SSLStream[S]:
    """The client's handshake with the server `name`, which may be an address. Raises ExchangeError.

    On failure `stream` is closed.
    """
    try:
        secured = trio.SSLStream(stream, context, server_hostname=unscoped(name).rstrip("."))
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
        return why_distrusted(error.verify_message)
    if isinstance(error, ssl.SSLError):
        return (error.reason or "the handshake failed").lower().replace("_", " ")
    if isinstance(error, trio.BrokenResourceError):
        return _explain(error.__cause__) if error.__cause__ else "the connection broke"
    return reason(error)
