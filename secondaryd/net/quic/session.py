"""One QUIC connection, at either end: datagrams in, events and datagrams out. No I/O.

No session ticket is issued or used. So every connection has a full handshake, and nothing can come in 0-RTT.
"""

import base64
import logging
import re
import ssl
from collections import deque
from pathlib import Path
from typing import Any

from qh3 import tls
from qh3._hazmat import Certificate
from qh3.quic.configuration import QuicConfiguration
from qh3.quic.connection import QuicConnection
from qh3.quic.events import QuicEvent
from qh3.quic.tls_bridge import QuicTlsBridge

from secondaryd.errors import SecondarydError
from secondaryd.net.quic.handshake import SIGNATURES, BoundedHandshake, CertifyingHandshake
from secondaryd.net.tls_context import Pem, certificates_in, read_pem

# RFC 9250 §4.3
DOQ_NO_ERROR, DOQ_INTERNAL_ERROR, DOQ_PROTOCOL_ERROR, DOQ_REQUEST_CANCELLED, DOQ_EXCESSIVE_LOAD = range(5)
_DOQ_ERRORS = "no error", "an internal error", "a protocol error", "a cancelled request", "excessive load"
_CRYPTO_ERROR = 0x100  # Plus the number of a TLS alert

LONG_HEADER = 0x80
ID_SIZE = 12  # Of the connection IDs that we choose
_DATAGRAM_SIZE = 1232  # It fits the least MTU of IPv6.
_REQUEST_WINDOW = 1 << 17
_MAX_CHAIN = 12_000  # Bytes. qh3 writes a flight of the handshake into a buffer of 16 KiB.
_PRIVATE_KEY = re.compile(rb"-----BEGIN [A-Z ]*PRIVATE KEY-----[^-]+-----END [A-Z ]*PRIVATE KEY-----")

logging.getLogger("quic").disabled = True  # It warns of every connection that a peer closes.


def configuration(
    cert: Path | Pem | None, key: Path | Pem | None, idle: float, *, is_client: bool
) -> QuicConfiguration:
    """qh3 verifies no chain: that is for `trust`, after the handshake. Raises SecondarydError."""
    settings = QuicConfiguration(
        alpn_protocols=["doq"],
        connection_id_length=ID_SIZE,
        idle_timeout=idle,
        is_client=is_client,
        max_datagram_size=_DATAGRAM_SIZE,
        probe_datagram_size=False,
        signature_algorithms=SIGNATURES,
        verify_mode=ssl.CERT_NONE,
    )
    if not is_client:
        settings.max_data = settings.max_stream_data = _REQUEST_WINDOW
    if cert:
        _identify(settings, read_pem(cert), read_pem(key or cert))
    return settings


def _identify(settings: QuicConfiguration, cert: Pem, key: Pem) -> None:
    problem = f"cannot use the certificate {cert.path} with the key {key.path} for QUIC"
    try:
        chain = [base64.b64decode(text) for text in certificates_in(cert)]
        settings.certificate, *settings.certificate_chain = map(Certificate, chain)
        settings.private_key = tls.load_pem_private_key(_PRIVATE_KEY.findall(key.content)[0] + b"\n")
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:
        raise SecondarydError(f"{problem}: it takes only RSA, ECDSA and Ed25519 keys") from None
    if sum(map(len, chain)) > _MAX_CHAIN:
        raise SecondarydError(f"{problem}: the chain is longer than {_MAX_CHAIN:,} bytes")


class QuicSession(QuicConnection):
    """Use `receive`, `wake` and `transmit` in place of qh3's own methods: whatever a peer sends, they do not raise.

    qh3 raises many kinds of exception for bad input, and a panic of its Rust code is not even an Exception. Each ends
    this connection and nothing else. A server `asks_for_certificate` if it has authorities for clients.
    """

    def __init__(self, settings: QuicConfiguration, *, asks_for_certificate: bool = False, **ids: Any) -> None:
        super().__init__(configuration=settings, **ids)
        self.events: deque[QuicEvent] = self._events
        self._handshake_kind = CertifyingHandshake if asks_for_certificate else BoundedHandshake
        self._failure: str | None = None

    def _create_tls(self, remote_source_cid: bytes | None) -> QuicTlsBridge:
        bridge = super()._create_tls(remote_source_cid)
        self._handshake = self._handshake_kind(bridge.tls)
        if self._is_client:
            _fit_hello_in_one_datagram(bridge.tls)
        return bridge

    @property
    def is_established(self) -> bool:
        return self._handshake_complete

    @property
    def has_ended(self) -> bool:
        """Either side has closed it, or it has timed out. `transmit` may still have a last datagram."""
        return self._close_event is not None or self._failure is not None

    def peer_chain(self) -> list[bytes]:
        return self._handshake.peer_chain()

    def agreed_on_doq(self) -> bool:
        return self.tls is not None and self.tls.alpn_negotiated == "doq"

    def can_open_stream(self) -> bool:
        return self.get_next_available_stream_id() // 4 < self.max_concurrent_bidi_streams

    def can_send(self, stream: int) -> bool:
        """False once the peer has asked us to stop."""
        return not self.has_ended and self._stream_can_send(stream)

    def receive(self, datagram: bytes, address: Any, now: float) -> None:
        try:
            if self._handshake_complete and self._core and datagram[0] < LONG_HEADER:  # Most are such. It is quicker.
                self._core.receive_datagram(datagram, address, now, len(datagram))
                self._drain_core()
            else:
                self.receive_datagram(datagram, address, now)
        except BaseException as error:
            self._fail(error)

    def wake(self, now: float) -> None:
        """Call it at the time that `get_timer` gave."""
        try:
            self.handle_timer(now)
        except BaseException as error:
            self._fail(error)

    def write(self, stream: int, data: bytes, *, is_last: bool) -> None:
        try:
            if self._core and not self._is_client:  # A server has no streams of its own for qh3 to keep track of.
                self._core.send_stream(stream, data, is_last)
            else:
                self.send_stream_data(stream, data, is_last)
        except BaseException as error:
            self._fail(error)

    def abandon(self, stream: int, code: int) -> None:
        """Send no more on this stream."""
        try:
            if self.can_send(stream):
                self.reset_stream(stream, code)
        except BaseException as error:
            self._fail(error)

    def ping(self) -> None:
        try:
            self.send_ping(0)
        except BaseException as error:
            self._fail(error)

    def round_trip(self) -> float:
        """In seconds, or 0 until it has been measured."""
        return (self._core and self._core.smoothed_rtt) or 0.0

    def is_delivering(self) -> bool:
        """Whether anything that we have written has yet to be sent or acknowledged."""
        return self._core is not None and self._core.bytes_in_flight + self.get_send_buffer_size() > 0

    def transmit(self, now: float) -> list[tuple[bytes, Any]]:
        """The datagrams to send now, each with its address."""
        datagrams = []
        try:
            while self._core and (ready := self._core.poll_transmit(now)):
                datagrams.append(ready[:2])
        except BaseException as error:
            self._fail(error)
        return datagrams

    def end(self, code: int, why: str = "") -> None:
        try:
            self.close(code, reason_phrase=why)
        except BaseException as error:
            self._failure = self._failure or str(error)

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise error
        if not self.has_ended:
            self._failure = str(error) or type(error).__name__
            self.end(DOQ_PROTOCOL_ERROR)

    def why_ended(self) -> str:
        """The peer's own words are left out, since they could be anything."""
        event = self._close_event
        if self._failure or event is None:
            return f"it broke the protocol ({self._failure})"
        if event.reason_phrase == "Idle timeout":
            return "it fell silent"
        alert = event.error_code - _CRYPTO_ERROR
        if alert in set(tls.AlertDescription):
            return f"the handshake failed ({tls.AlertDescription(alert).name.replace('_', ' ')})"
        if event.frame_type is None:
            return f"it was closed with {name_of_error(event.error_code)}"
        return f"it was closed with the transport error {event.error_code:#x}"


def _fit_hello_in_one_datagram(context: Any) -> None:
    """With a post-quantum key share it needs two. Knot DNS 3.5 answers the second with a Retry that it then forgets.

    That costs a round trip, and the whole handshake if a datagram is lost.
    """
    context._supported_groups = [group for group in context._supported_groups if group != tls.Group.X25519ML768]


def name_of_error(code: int) -> str:
    return _DOQ_ERRORS[code] if code < len(_DOQ_ERRORS) else f"error {code:#x}"
