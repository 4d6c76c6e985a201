"""A flush that the operator asks for: sent once to each cache, bypassing the outbox."""

from collections.abc import Iterable, Mapping

import trio

from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.base import SHOWN_AS_UNSUPPORTED, UNREACHED_PEER, Driver, FlushBatch
from secondaryd.fanout.plan.flush import Flush
from secondaryd.fanout.request import FlushRequest, Outcome, Result
from secondaryd.wire.constants import A
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import is_wildcard, parent
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.text import name_from_text, type_from_text

_SCOPES = {"rrset": Scope.RRSET, "name": Scope.NAME, "subtree": Scope.SUBTREE}


def flush_for(request: FlushRequest) -> Flush:
    """A wildcard stands for the subtree that it answers for."""
    try:
        name = name_from_text(request.name).lower()
    except ValueError as error:
        raise SecondarydError(f"bad name {request.name!r}: {error}") from None
    try:
        rtype = type_from_text(request.type) if request.type else A
    except ValueError as error:
        raise SecondarydError(str(error)) from None
    if is_meta(rtype):
        raise SecondarydError(f"{request.type} is not a type of record; leave the type out to expire every type")
    scope = _SCOPES[request.scope]
    if scope == Scope.RRSET and not request.type:
        raise SecondarydError("to expire one RRset, give its type")
    while is_wildcard(name):
        name, scope = parent(name), Scope.SUBTREE
    return Flush(name, rtype, scope)


async def send_to_all(
    drivers: Mapping[str, Driver],
    batch: FlushBatch,
    *,
    dry_run: bool,
    behind: Mapping[str, Iterable[str]] | None = None,
) -> list[Outcome]:
    """All caches at once, but each after those that are `behind` it. The outcomes are in the order of the drivers."""
    outcomes = {name: Outcome(name, "planned", "", tuple(driver.describe(batch))) for name, driver in drivers.items()}
    finished = {name: trio.Event() for name in drivers}

    async def send(name: str) -> None:
        first = [other for other in (behind or {}).get(name, ()) if other in drivers]
        for other in first:
            await finished[other].wait()
        started = trio.current_time()
        receipt = await drivers[name].send(batch)
        stale = ", ".join(other for other in first if outcomes[other].result != "confirmed")
        detail = receipt.reason or (stale and f"it can fetch old answers again from {stale}")
        if receipt.unshared and not detail:
            detail = UNREACHED_PEER
        result: Result = "partial" if receipt.partial or receipt.unshared or stale else "confirmed"
        if failure := receipt.failure:
            result = "unsupported" if failure.fault in SHOWN_AS_UNSUPPORTED else "failed"
            detail = str(failure)
        messages = tuple(drivers[name].describe(batch))  # By now the driver knows what the cache is.
        outcomes[name] = Outcome(name, result, detail, messages, trio.current_time() - started)
        finished[name].set()

    async with trio.open_nursery() as nursery:
        for name in () if dry_run else drivers:
            nursery.start_soon(send, name)
    return list(outcomes.values())
