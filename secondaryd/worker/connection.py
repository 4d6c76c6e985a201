"""The state of one TCP or TLS connection in a worker: bytes in, bytes out (RFC 7766). No I/O."""

from typing import TYPE_CHECKING

from secondaryd.answer.access import ANONYMOUS
from secondaryd.answer.codes import FOR_MAIN
from secondaryd.answer.query import u16
from secondaryd.net.proxy import addresses_in, strip_header
from secondaryd.wire.octets import cut, freeze, move
from secondaryd.worker.view import StoreView

if TYPE_CHECKING:
    from secondaryd.worker.tls import TlsSession

MAX_UNSENT = 1 << 16
_REPLIES = bytearray(2 * MAX_UNSENT + 2)


class Connection:
    """Queries are answered in order. Once one is `for_main`, it and all after it stay in `unanswered`."""

    def __init__(self, peer: bytes, proxied: bool, session: "TlsSession | None" = None) -> None:
        self.session = session
        self._credentials = ANONYMOUS
        self.peer = self.client = peer
        self.proxied_addresses = b""
        self.unanswered = b""
        self.unsent = b""
        self.for_main = False
        self.proxied = self._awaits_proxy_header = proxied

    def answer(self, view: StoreView, received: bytes) -> bool:
        """Answer whole queries until MAX_UNSENT bytes are ready. Returns whether there were any.

        Call it only with nothing unsent. Raises BadProxyHeader, or OSError from TLS.
        """
        session = self.session
        if session is not None and received:
            received = session.decrypt(received)
            if received and self._credentials is ANONYMOUS:
                self._credentials = session.credentials()
        data = self.unanswered + received if self.unanswered else received
        if self._awaits_proxy_header:
            stripped = strip_header(data, self.peer)
            if stripped is None:
                self.unanswered = data
                return False
            self.proxied_addresses = addresses_in(data)
            self.client, data = stripped
            self._awaits_proxy_header = False
        replies = _REPLIES
        at = total = 0
        while total < MAX_UNSENT and at + 2 <= len(data) and at + 2 + u16(data, at) <= len(data):
            end = at + 2 + u16(data, at)
            size = view.respond(cut(data, at + 2, end), self.client, True, session is not None, self._credentials)
            if size == FOR_MAIN:
                self.for_main = True
                break
            if size:
                replies[total] = size >> 8
                replies[total + 1] = size & 0xFF
                total = move(replies, total + 2, view.responder.writer.buffer, 0, size)
            at = end
        self.unanswered = cut(data, at, len(data))
        self.unsent = freeze(replies, 0, total)
        if session is not None:
            self.unsent = session.encrypt(self.unsent)
        return total > 0
