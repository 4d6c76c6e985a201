"""A message that has come in, who sent it, and the replies that need no cache."""

from collections.abc import Awaitable, Callable

from secondaryd.net.client import Client
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Tsig

# What handling a message gives: a reply, no reply, or something that must be called once to await either.
Later = Callable[[], Awaitable[bytes | None]]
Handled = bytes | Later | None


class Request:
    """`tsig` is set once the message's signature has verified. `payload` is the largest datagram that we take."""

    def __init__(self, wire: bytes, message: Message, client: Client, payload: int, tsig: Tsig | None = None) -> None:
        self.wire = wire
        self.message = message
        self.client = client
        self.payload = payload
        self.tsig = tsig

    @property
    def key_name(self) -> bytes | None:
        return self.tsig.key.name if self.tsig else None

    def sign(self, reply: bytes) -> bytes:
        return self.tsig.sign(reply) if self.tsig else reply

    def reply(self, rcode: int, *options: tuple[int, bytes], flags: int = 0) -> bytes:
        """A reply without records, signed if the request was."""
        return self.sign(self.message.reply(rcode, *options, flags=flags, payload=self.payload).to_wire())
