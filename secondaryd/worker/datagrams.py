"""A worker's side of one UDP socket."""

import socket

from secondaryd.answer.codes import FOR_MAIN
from secondaryd.net.batch import open_batch
from secondaryd.net.proxy import BadProxyHeader, strip_header
from secondaryd.worker.handover import Channels, send_datagram
from secondaryd.worker.view import StoreView


class UdpServer:
    def __init__(self, sock: socket.socket, view: StoreView, channels: Channels) -> None:
        self._fd = sock.fileno()
        self._local = sock.getsockname()
        self._batch = open_batch(sock)
        self._view = view
        self._channels = channels

    def serve(self) -> int:
        """Answer one batch of what is waiting, and return its size."""
        batch = self._batch
        view = self._view
        count = batch.receive()
        view.catch_up()
        for index in range(count):
            packet = batch.packet(index)
            client = batch.source(index)
            if view.is_proxy(client):
                client, packet = _through_proxy(packet, client)
            size = view.respond(packet, client, False)
            if view.tap is not None:
                view.tap.label("udp", client, batch.route(index), self._local)
            if size > 0:
                batch.reply(index, view.responder.writer.buffer, size)
            elif size == FOR_MAIN and not (
                view.may_pass_on(client) and send_datagram(self._channels, packet, client, self._fd, batch.route(index))
            ):
                view.count_drop()
        batch.flush()
        if view.tap is not None:
            view.tap.flush()
        return count


def _through_proxy(packet: bytes, proxy: bytes) -> tuple[bytes, bytes]:
    try:
        return strip_header(packet, proxy) or (proxy, b"")
    except BadProxyHeader:
        return proxy, b""
