"""The server's end of DNS over TLS (RFC 7858): bytes in, bytes out. Only a worker that listens for it loads this."""

import ssl

from secondaryd.answer.access import Credentials
from secondaryd.net.tls_context import TLS_1_3, Identity, names_in, server_context, why_distrusted

_RECORD = 1 << 14


class TlsSession:
    """`ended` says that the client has finished sending, and `distrust` why its certificate was turned away."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.is_established = self.ended = False
        self.tsig_error: str | None = None

    def decrypt(self, received: bytes) -> bytes:
        """Raises ssl.SSLError, which is an OSError. Either way, `encrypt` may then have something to send."""
        incoming, read, parts = self._incoming, self._tls.read, []
        incoming.write(received)
        try:
            if not self.is_established:
                self._tls.do_handshake()
                self.is_established = True
            while incoming.pending and not self.ended:  # Asking first spares an exception for each call.
                parts.append(part := read(_RECORD))
                self.ended = not part
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLCertVerificationError as error:
            self.tsig_error = why_distrusted(error)
            raise
        return b"".join(parts)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            self._tls.write(data)
        return self._outgoing.read()

    def may_be_certified(self) -> bool:
        """Whether the client has shown a certificate, or still may."""
        return not self.is_established or bool(self._tls.getpeercert())

    def client(self) -> tuple[bool, tuple[str, ...]]:
        """Whether the ALPN token "dot" was agreed, and the names in the client's certificate."""
        return self._tls.selected_alpn_protocol() == "dot", names_in(self._tls.getpeercert() or {})

    def credentials(self) -> Credentials:
        """As for transfers, a certificate counts only with the ALPN token."""
        agreed, names = self.client()
        return None, names if agreed else ()


class TlsSessions:
    """Makes sessions with one identity."""

    def __init__(self, identity: Identity) -> None:
        self._context = server_context(*identity, minimum=TLS_1_3)
        self._authorities = identity.authorities()

    def new(self) -> TlsSession:
        return TlsSession(self._context)

    def is_withdrawn(self, session: TlsSession, identity: Identity | None) -> bool:
        """The ssl module does not say which authority vouched for a client, so the loss of any one counts."""
        return not self._authorities <= (identity.authorities() if identity else set()) and session.may_be_certified()
