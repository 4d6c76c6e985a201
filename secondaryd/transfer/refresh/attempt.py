"""One round of asking all of a secondary zone's primaries."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import trio

from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.refresh.consultation import Consultation
from secondaryd.transfer.refresh.findings import Findings
from secondaryd.transfer.refresh.upstream import Primary
from secondaryd.transfer.state import ZoneState

STAGGER = 0.2
PATIENCE = 2.0


class Attempt:
    """Every primary is asked, so that one with an old serial or little time left hides no other.

    Each starts when the one before has finished, or has had STAGGER seconds.
    """

    def __init__(
        self,
        zone: ZoneState,
        publisher: Publisher,
        transfer_turn: Callable[[], AbstractContextManager[None]],
        *,
        full: bool,
    ) -> None:
        self._zone, self._publisher, self._transfer_turn = zone, publisher, transfer_turn
        self._scope: trio.CancelScope | None = None
        self.findings = Findings(zone, full=full)

    def hurry(self) -> None:
        """There is news. Stop waiting for slow primaries, so that the next round can begin."""
        self.findings.hurried = True
        if self._scope and self.findings.heard and not self.findings.fetching.taken:
            self._scope.cancel()

    async def run(self, primaries: list[Primary], notifiers: frozenset[str], crowded: Callable[[], bool]) -> None:
        """`crowded` says whether other zones are waiting for this one's place."""
        if len(primaries) == 1:
            # With one source and nothing to compare, the question can only lead to a transfer.
            fresh = self._zone.header is None and not self._zone.has_failed(primaries[0].remote)
            await self._consultation(primaries[0]).run(ask_first=not fresh and not self.findings.full)
            return
        unfinished: dict[Primary, trio.Event] = {}
        with trio.CancelScope() as self._scope:
            async with trio.open_nursery() as nursery:
                for upstream in sorted(primaries, key=lambda one: self._rank(one, notifiers)):
                    if self.findings.heard and upstream.down and upstream.asking:
                        self.findings.failed(upstream.remote, upstream.down, self._publisher.store.now())
                        continue  # Another zone is finding out whether it is back.
                    finished = unfinished[upstream] = trio.Event()
                    nursery.start_soon(self._consult, upstream, unfinished)
                    with trio.move_on_after(STAGGER / 4 if upstream.down else STAGGER):
                        await finished.wait()
                await self._leave_the_silent(unfinished, crowded)

    def _rank(self, upstream: Primary, notifiers: frozenset[str]) -> tuple[bool, bool, bool]:
        remote = upstream.remote
        return remote.address.host not in notifiers, upstream.down is not None, self._zone.has_failed(remote)

    def _consultation(self, upstream: Primary) -> Consultation:
        return Consultation(self._zone, upstream, self._publisher, self.findings, self._transfer_turn)

    async def _consult(self, upstream: Primary, unfinished: dict[Primary, trio.Event]) -> None:
        await self._consultation(upstream).run(ask_first=True)
        unfinished.pop(upstream).set()
        if self.findings.hurried or self.findings.deferred:
            self.hurry()

    async def _leave_the_silent(self, unfinished: dict[Primary, trio.Event], crowded: Callable[[], bool]) -> None:
        """A primary that has gone silent for all zones is not known to be down until a question times out.

        One zone waiting for that is enough. The others make room.
        """
        now = self._publisher.store.now
        while unfinished:
            with trio.move_on_after(PATIENCE):
                await next(iter(unfinished.values())).wait()
                continue
            silent = all(one.asking > 1 and one.heard_at < now() - PATIENCE for one in unfinished)
            if silent and crowded() and self.findings.heard and not self.findings.fetching.taken:
                for upstream in unfinished:
                    self.findings.failed(upstream.remote, f"no reply in {PATIENCE:g}s", now())
                self.hurry()
