"""Which primaries answer nothing at all. Each zone finds that out only in its turn, and operators must know sooner."""

from typing import NamedTuple

from secondaryd.errors import Fault
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.faults import Ignored, NoConnection
from secondaryd.refresh.events import Answered, Failed

MAX_OUTAGES = 10_000


class Outage(NamedTuple):
    """No query has had a reply `since` that time on the store's clock. `fault` is how the first one failed."""

    since: float
    fault: Fault


def note(outages: dict[Endpoint, Outage], outcome: Answered | Failed, now: float) -> None:
    """Any reply ends an outage, even one that refuses."""
    address = outcome.primary.remote.address
    if not (isinstance(outcome, Failed) and isinstance(outcome.cause, ExchangeError | Ignored | NoConnection)):
        outages.pop(address, None)
    elif address not in outages:
        outages[address] = Outage(now, outcome.cause.as_fault())
        if len(outages) > MAX_OUTAGES:
            del outages[next(iter(outages))]
