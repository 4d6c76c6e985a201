"""One query to one server, as the machine sees it, and what carries it there. No I/O."""

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.machine import Wait
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.message import Message


class Carrier:
    """Takes queries to servers. It gives each exchange a `reply` or an `error`, and wakes it."""

    def send(self, exchange: "UpstreamExchange") -> None:
        """It only notes the exchange. Nothing is sent until the machine has come to rest."""
        raise NotImplementedError


class Passage:
    """What a carrier holds for one exchange."""

    def end(self) -> None:
        """The exchange is over, with or without a reply."""
        raise NotImplementedError


class UpstreamExchange(Wait):
    """It ends with a `reply` whose ID and question match, or with an `error`. The carrier chooses the query's ID."""

    def __init__(self, server: UpstreamServer, query: Message, tcp: bool, began: float, timeout: float) -> None:
        Wait.__init__(self, began + timeout)
        self.server = server
        self.query = query
        self.tcp = tcp
        self.began = began
        self.timeout = timeout
        self.reply: Message | None = None
        self.error: ExchangeError | None = None
        self.passage: Passage | None = None

    def time_out(self) -> None:
        self.error = Silence(f"no reply in {self.timeout:g}s")

    def close(self) -> None:
        if self.passage is not None:
            self.passage.end()
            self.passage = None
