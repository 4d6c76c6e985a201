"""PowerDNS Recursor, which wipes a name and all below it when it gets a NOTIFY for that name."""

from collections.abc import Callable, Iterable

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Driver, Fault, FlushBatch, FlushFailure, Receipt
from secondaryd.fanout.drivers.stock import widened
from secondaryd.fanout.flush import Flush, least
from secondaryd.fanout.link import Link
from secondaryd.net.exchange import Exchange, ExchangeError, Silence
from secondaryd.wire.constants import AA, NOERROR, NOTIFY, SOA
from secondaryd.wire.expire import Scope
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_to_text, rcode_to_text

# Given flushes, the names at or below which lie all the aliases that lead into them.
FindAliases = Callable[[FlushBatch], Iterable[bytes]]
_HINT = "check allow-notify-from and allow-notify-for"


def _topmost(names: Iterable[bytes]) -> list[bytes]:
    return [flush.name for flush in least(Flush(name, SOA, Scope.SUBTREE) for name in names)]


def _notify(name: bytes) -> Exchange:
    return Exchange(Message(flags=AA, question=Question(name, SOA), opcode=NOTIFY))


class RecursorDriver(Driver):
    """Its packet cache holds whole answers under the name asked, so each alias into a changed name is wiped too."""

    needs_repeat = True

    def __init__(self, cache: CacheSettings, find_aliases: FindAliases) -> None:
        self._link, self._find_aliases = Link.to_cache(cache), find_aliases

    def _names(self, batch: FlushBatch) -> list[bytes]:
        """Aliases come last, or a question between two wipes could rebuild one from the old target."""
        flushes = widened(batch)
        aliases = self._find_aliases(batch._replace(flushes=flushes)) if flushes else ()
        return _topmost([*(flush.name for flush in flushes), *aliases])

    def describe(self, batch: FlushBatch) -> list[str]:
        return [f"NOTIFY {name_to_text(name)}" for name in self._names(batch)]

    async def send(self, batch: FlushBatch) -> Receipt:
        replies: dict[bytes, Exchange] = {}
        try:
            await self._link.ask_all(self._names(batch), _notify, replies)
        except ExchangeError as error:  # It drops a NOTIFY that it does not allow.
            return Receipt(
                failure=FlushFailure(
                    Fault.UNREACHABLE, f"{error}: {_HINT}" if isinstance(error, Silence) else str(error)
                )
            )
        for exchange in replies.values():
            if exchange.reply and exchange.reply.rcode != NOERROR:
                return Receipt(failure=FlushFailure(Fault.REFUSED, f"{rcode_to_text(exchange.reply.rcode)}: {_HINT}"))
        return Receipt(batch.flushes)
