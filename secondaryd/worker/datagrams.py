"""A worker's side of one UDP socket, or of one AF_XDP queue."""

import socket
from typing import Any

from secondaryd.answer.codes import DECLINED, FOR_MAIN
from secondaryd.net.batch import Batch
from secondaryd.net.proxy import BadProxyHeader, addresses_in, strip_header
from secondaryd.worker.handover import Channels, send_datagram
from secondaryd.worker.view import StoreView


class UdpServer:
    def __init__(self, batch: Batch, view: StoreView, channels: Channels) -> None:
        self._batch = batch
        self._view = view
        self._channels = channels
        self._addresses: dict[socket.socket | None, tuple[Any, ...]] = {None: ("::", 0)}

    def serve(self) -> int:
        """Answer one batch of what is waiting, and return its size."""
        batch = self._batch
        view = self._view
        count = batch.receive()
        view.catch_up()
        view.shortcut.prepare(batch)
        for index in range(count):
            if view.has_proxies() and view.is_proxy(batch.source(index)):
                client, packet = _through_proxy(batch.packet(index), batch.source(index))
                size = self._respond(index, packet, client)
            else:
                size = self._try_shortcut(index)
                if size == DECLINED:
                    size = self._respond(index, batch.packet(index), batch.source(index))
                elif view.tap is not None:
                    view.tap.note(batch.packet(index), view.responder.writer.to_bytes() if size else b"")
                    self._label(index, batch.source(index))
            if size > 0:
                batch.reply(index, view.responder.writer.buffer, size)
        batch.flush()
        if view.tap is not None:
            view.tap.flush()
        return count

    def _try_shortcut(self, index: int) -> int:
        """As in the responder, a bug or a damaged row must not end the worker."""
        try:
            return self._view.shortcut.respond(index)
        except Exception:
            self._view.report_bug(self._batch.packet(index))
            return DECLINED

    def _respond(self, index: int, packet: bytes, client: bytes) -> int:
        view = self._view
        size = view.respond(packet, client, False)
        if view.tap is not None:
            self._label(index, client)
        if size == FOR_MAIN and not self._pass_on(index, packet, client):
            view.count_drop()
        return size

    def _pass_on(self, index: int, packet: bytes, client: bytes) -> bool:
        listener = self._batch.listener(index)
        if listener is None or not self._view.may_pass_on(client):
            return False
        route = self._batch.route(index)
        return send_datagram(self._channels, packet, client, listener.fileno(), route, self._proxied(index))

    def _proxied(self, index: int) -> bytes:
        is_from_proxy = self._view.has_proxies() and self._view.is_proxy(self._batch.source(index))
        return addresses_in(self._batch.packet(index)) if is_from_proxy else b""

    def _label(self, index: int, client: bytes) -> None:
        listener = self._batch.listener(index)
        if listener is not None and listener not in self._addresses:
            self._addresses[listener] = listener.getsockname()
        assert self._view.tap is not None
        self._view.tap.label("udp", client, self._batch.route(index), self._addresses[listener], self._proxied(index))


def _through_proxy(packet: bytes, proxy: bytes) -> tuple[bytes, bytes]:
    try:
        return strip_header(packet, proxy) or (proxy, b"")
    except BadProxyHeader:
        return proxy, b""
