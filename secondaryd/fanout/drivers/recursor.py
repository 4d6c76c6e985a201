"""PowerDNS Recursor, which wipes a name and all below it when it gets a NOTIFY for that name."""

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, FlushFailure, KnownZones, Receipt
from secondaryd.fanout.drivers.stock import alias_gap, confirming, with_aliases
from secondaryd.fanout.plan.flush import least
from secondaryd.net.exchange import Exchange, ExchangeError, Silence
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.constants import AA, NOERROR, NOTIFY, SOA
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.expire import Scope
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_to_text

WIPE_TIME = 0.01  # It replies first and wipes afterwards, in another thread.
_HINT = "check allow-from, allow-notify-from and allow-notify-for"


def _notify(name: bytes) -> Exchange:
    return Exchange(Message(flags=AA, question=Question(name, SOA), opcode=NOTIFY))


class RecursorDriver(Driver):
    """Its packet cache holds whole answers under the name asked, so each alias into a changed name is wiped too."""

    needs_repeat = needs_zone = True

    def __init__(self, cache: CacheSettings, zones: KnownZones, peers: Peers) -> None:
        self._link, self._zones = peers.link(Route.for_flushes(cache), cache.timeout), zones

    def _names(self, batch: FlushBatch) -> list[bytes]:
        flushes = with_aliases(batch, self._zones, additional=False)
        return [flush.name for flush in least(flush._replace(scope=Scope.SUBTREE) for flush in flushes)]

    def describe(self, batch: FlushBatch) -> list[str]:
        return [f"NOTIFY {name_to_text(name)}" for name in self._names(batch)]

    async def check(self, batch: FlushBatch) -> FlushFailure | None:
        return await self._wipe([flush.name for flush in batch.flushes])

    async def send(self, batch: FlushBatch) -> Receipt:
        """Each name is wiped twice.

        A wipe empties the packet cache before the caches of denials, so a question that comes in between puts the
        old denial back among the packets. The second wipe is carried out after the first, and removes that.
        """
        gap = await alias_gap(batch, self._zones)
        if names := self._names(batch):
            for _ in range(2):
                if failure := await self._wipe(names):
                    return Receipt(failure=failure)
                await trio.sleep(WIPE_TIME)
        return confirming(batch, gap)

    async def _wipe(self, names: list[bytes]) -> FlushFailure | None:
        replies: dict[bytes, Exchange] = {}
        try:
            await self._link.ask_all(names, _notify, replies)
        except Silence as silence:  # It drops a NOTIFY that it does not allow.
            return FlushFailure(CacheFault.UNREACHABLE, f"{silence}: {_HINT}")
        except ExchangeError as error:
            return FlushFailure.of_exchange(error)
        for exchange in replies.values():
            if exchange.reply and exchange.reply.rcode != NOERROR:
                return FlushFailure(CacheFault.REFUSED, f"{outcome_in_words(exchange.reply)}: {_HINT}")
        return None
