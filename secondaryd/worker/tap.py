"""Copies of a worker's traffic, for dnstap and `tail`. Main does the rest, and what it has no room for is dropped."""

import marshal
import socket
import time
from typing import Any

from secondaryd.answer.codes import COUNT_UNTAPPED
from secondaryd.net.batch import Route
from secondaryd.worker.handover import Ends

_SEND_AT = 1 << 15
_OVERHEAD = 200


class Tap:
    """Call `note` for each query, then `label` for those that came the same way, and in the end `flush`."""

    def __init__(self, channel: socket.socket, counters: memoryview) -> None:
        self._channel, self._counters = channel, counters
        self._noted: list[tuple[bytes, bytes]] = []
        self._labelled: list[tuple[object, ...]] = []
        self._size = 0

    def note(self, query: bytes, response: bytes) -> None:
        self._noted.append((query, response))

    def label(self, transport: str, client: bytes, route: Route, local: tuple[Any, ...], proxied: bytes = b"") -> None:
        """See `traffic.observed.from_worker`."""
        now = time.time()
        for query, response in self._noted:
            self._labelled.append((now, transport, client, route, local, proxied, query, response))
            self._size += len(query) + len(response) + _OVERHEAD
            if self._size >= _SEND_AT:
                self.flush()
        self._noted.clear()

    def label_connection(self, transport: str, client: bytes, ends: Ends) -> None:
        self.label(transport, client, *ends)
        self.flush()

    def flush(self) -> None:
        if self._labelled:
            try:
                self._channel.send(marshal.dumps(self._labelled))
            except OSError:
                self._counters[COUNT_UNTAPPED] += len(self._labelled)
            self._labelled.clear()
            self._size = 0
