"""The server's end of DNS over TLS (RFC 7858): bytes in, bytes out. Only a worker that listens for it loads this."""

import ssl
from contextlib import suppress

from secondaryd.answer.access import Credentials
from secondaryd.net.tls_context import TLS_1_3, Identity, server_context
from secondaryd.net.tls_server import ServerContext
from secondaryd.net.trust import ChainVerdict, distrusted
from secondaryd.worker.handover import Encryption

_RECORD = 1 << 14


class TlsSession:
    """`ended` says that the client has finished sending. `verdict` is on its certificate."""

    def __init__(self, context: ServerContext) -> None:
        self._context = context
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self.is_established = self.ended = False
        self.verdict = ChainVerdict()

    def decrypt(self, received: bytes) -> bytes:
        """Raises ssl.SSLError, which is an OSError. Either way, `encrypt` may then have something to send."""
        incoming, read, parts = self._incoming, self._tls.read, []
        incoming.write(received)
        try:
            if not self.is_established:
                self._tls.do_handshake()
                self.verdict = self._context.judge(self._tls)
                self.is_established = True
            while incoming.pending and not self.ended:  # Asking first spares an exception for each call.
                parts.append(part := read(_RECORD))
                self.ended = not part
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLCertVerificationError as error:
            self.verdict = distrusted(error.verify_message)
            raise
        return b"".join(parts)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            self._tls.write(data)
        return self._outgoing.read()

    def close(self) -> bytes:
        """The last bytes to send, once: close_notify (RFC 8446 §6.1), or the alert for what went wrong."""
        if self.is_established:
            with suppress(ssl.SSLError):  # It would like to wait for the client's own.
                self._tls.unwrap()
        return self._outgoing.read()

    def encryption(self) -> Encryption:
        """RFC 9103 §7.1: a certificate counts only with the ALPN token."""
        if self._tls.selected_alpn_protocol() != "dot":
            return Encryption("tls", lacks_alpn=True)
        return Encryption("tls", self.verdict.names, self.verdict.distrust)

    def credentials(self) -> Credentials:
        return None, self.encryption().names


class TlsSessions:
    """Makes sessions with one identity. Workers with the same identity and `secret` resume each other's."""

    def __init__(self, identity: Identity, secret: bytes) -> None:
        self._context = server_context(*identity, minimum=TLS_1_3)
        authorities = identity.client_ca.content if identity.client_ca else b""
        self._context.share_tickets(b"tickets" + secret + identity.cert.content + authorities)
        self._identity = identity

    def new(self) -> TlsSession:
        return TlsSession(self._context)

    def is_withdrawn(self, session: TlsSession, identity: Identity | None) -> bool:
        """Whether the client has been known, or still may be, through authorities that `identity` does not all have."""
        return (session.verdict.is_trusted or not session.is_established) and self._identity.trusts_more_than(identity)
