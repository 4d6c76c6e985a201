"""What the drivers for resolvers that do not speak EXPIRE have in common."""

import re
from abc import abstractmethod

from secondaryd.fanout.drivers.base import Driver, Fault, FlushBatch, FlushFailure, Receipt
from secondaryd.fanout.flush import Flush, least, whole_zone
from secondaryd.net.exchange import ExchangeError
from secondaryd.wire.constants import DNSKEY, DS
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import labels

WALK_TIME = 30.0  # Added to the time-out of a command that walks a whole cache.
_UNSAFE = re.compile(rb"[^a-zA-Z0-9_-]|^-")


def escaped(name: bytes) -> str:
    """A name as one word that no command parser can take for an option, a quote, a comment or a line's end."""
    return (
        b".".join([_UNSAFE.sub(lambda match: b"\\%03d" % match[0][0], label) for label in labels(name)]).decode() + "."
    )


def widened(batch: FlushBatch) -> list[Flush]:
    """The least flushes for a cache that deletes only what it is told to.

    Such a cache keeps covering NSEC records, NXDOMAIN above a name, and aliases that ended in a denial, so anything
    added takes the whole zone. It also keeps its verdicts on all that a key signed.
    """
    flushes = [flush for flush in batch.flushes if not flush.incidental]
    if any(flush.denied for flush in flushes):
        return [whole_zone(batch.origin, 0)]
    return least(flush._replace(scope=Scope.SUBTREE) if flush.rtype in (DS, DNSKEY) else flush for flush in flushes)


class CommandDriver(Driver):
    """Runs a list of text commands, and confirms all or nothing."""

    needs_repeat = True

    @abstractmethod
    async def run(self, commands: list[str]) -> None:
        """Raises Failure or ExchangeError."""

    async def send(self, batch: FlushBatch) -> Receipt:
        try:
            if commands := self.describe(batch):
                await self.run(commands)
        except ExchangeError as error:
            return Receipt(failure=FlushFailure(Fault.UNREACHABLE, str(error)))
        except FlushFailure as failure:
            return Receipt(failure=failure)
        return Receipt(batch.flushes)
