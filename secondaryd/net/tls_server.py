"""A server's TLS context: which clients it knows by their certificates, and which sessions it resumes."""

import _ssl
import hashlib
import ssl
from ctypes import CFUNCTYPE, c_int, c_size_t, c_void_p
from typing import Any

from secondaryd.net.openssl import libssl, native_context
from secondaryd.net.trust import Authorities, ChainVerdict, to_der

# OpenSSL's numbers
_SET_SESSION_CACHE_MODE, _SET_TICKET_KEYS = 44, 59
_TICKET_KEYS_SIZE = 80
_TICKET_IS_SOUND = 5, 6
_IGNORE_TICKET, _USE_TICKET = 2, 4  # With both, the client gets a new one.

_TicketCallback = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_size_t, c_int, c_void_p)
_PASS_ANY_CHAIN = CFUNCTYPE(c_int, c_void_p, c_void_p)(lambda _chain, _argument: 1)


class ServerContext(ssl.SSLContext):
    """A handshake proves only that the client has the key of its certificate. `judge` says what that is worth.

    So never believe `getpeercert`. A client with a certificate that we do not trust is like one with none: Knot DNS
    always shows one, which by default it has made itself.

    If this Python hides its OpenSSL, such a certificate ends the handshake, and no ticket is shared.
    """

    _authorities: Authorities | None = None

    def ask_for_certificates(self, authorities: Authorities) -> None:
        self._authorities = authorities
        self.verify_mode = ssl.CERT_OPTIONAL
        library = libssl()
        native = native_context(self)
        if library and native:
            self._on_ticket = _TicketCallback(_TicketCheck(authorities))
            library.SSL_CTX_set_cert_verify_callback(native, _PASS_ANY_CHAIN, None)
            library.SSL_CTX_set_session_ticket_cb(native, None, self._on_ticket, None)
            library.SSL_CTX_ctrl(native, _SET_SESSION_CACHE_MODE, 0, None)  # Resuming by ID would pass the check by.
        else:
            self.num_tickets = 0
            self.options |= ssl.OP_NO_TICKET

    def share_tickets(self, secret: bytes) -> None:
        """Resume the sessions of every context that is given this secret."""
        library = libssl()
        native = native_context(self)
        if library and native:
            keys = hashlib.shake_256(secret).digest(_TICKET_KEYS_SIZE)
            library.SSL_CTX_ctrl(native, _SET_TICKET_KEYS, len(keys), keys)

    def judge(self, connection: ssl.SSLObject) -> ChainVerdict:
        """Call it after the handshake. The certificate of a resumed session is verified anew (RFC 8446 §4.6.1)."""
        if self._authorities is None or not (own := connection.getpeercert(binary_form=True)):
            return ChainVerdict()
        inner: Any = vars(connection)["_sslobj"]  # SSLObject gives the chain only from Python 3.13.
        others = [one.public_bytes(_ssl.ENCODING_DER) for one in inner.get_unverified_chain() or ()]
        return self._authorities.judge_client([own, *(one for one in others if one != own)])


class _TicketCheck:
    """A ticket holds the client's own certificate, but not the rest of its chain.

    Unless that alone still verifies, the client gets a full handshake, in which it can show a better one.
    """

    def __init__(self, authorities: Authorities) -> None:
        self._authorities = authorities

    def __call__(self, _connection: int, session: int, _key: int, _size: int, status: int, _argument: int) -> int:
        library = libssl()
        if status not in _TICKET_IS_SOUND or library is None:
            return _IGNORE_TICKET
        certificate = library.SSL_SESSION_get0_peer(session)
        if certificate and not self._authorities.judge_client([to_der(certificate)]).is_trusted:
            return _IGNORE_TICKET
        return _USE_TICKET
