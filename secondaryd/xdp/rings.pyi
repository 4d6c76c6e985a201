import socket
from collections.abc import Sequence

from secondaryd.net.batch import Batch
from secondaryd.xdp.queue import XdpRings

class XdpBatch(Batch):
    def __init__(
        self, fd: int, memory: memoryview, rings: XdpRings, mtu: int, listeners: Sequence[socket.socket]
    ) -> None: ...

def reply_frame(frame: bytes, reply: bytes) -> tuple[bytes, bytes, bytes] | None: ...
