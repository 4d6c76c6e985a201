"""One round of asking a secondary zone's primaries, and transferring from them if they have something new."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

import trio

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import SecondarydError
from secondaryd.transfer import timers
from secondaryd.transfer.faults import Lagging, PrimaryFault, Refusal
from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.pull import Pull
from secondaryd.transfer.slots import Slots
from secondaryd.transfer.state import Progress, ZoneState
from secondaryd.transfer.timers import Word
from secondaryd.transfer.upstream import Hangup, Upstream, Upstreams
from secondaryd.wire.record import Soa
from secondaryd.wire.serial import is_newer
from secondaryd.zone.draft import Draft
from secondaryd.zone.errors import BrokenHistory

STAGGER = 0.2
PATIENCE = 1.0


class Deferred(Exception):
    """A transfer is needed, but too many are under way from these primaries."""


class Attempt:
    """Every primary is asked, so that one with an old serial or little time left hides no other.

    Each starts when the one before has finished, or has had STAGGER seconds. Their words are acted on one at a time.
    """

    def __init__(
        self,
        zone: ZoneState,
        publisher: Publisher,
        upstreams: Upstreams,
        transfer_turn: Callable[[], AbstractContextManager[None]],
        *,
        full: bool,
    ) -> None:
        self._zone, self._publisher, self._upstreams, self._transfer_turn = zone, publisher, upstreams, transfer_turn
        self._now = publisher.store.now
        self._acting = Slots(1)
        self._scope = trio.CancelScope()
        self._hurried = False
        self._unfinished: list[Upstream] = []
        self._all_finished = trio.lowlevel.ParkingLot()
        self._errors: dict[Remote, str] = {}
        self.full = full
        self.heard = self.deferred = False
        self.missed: int | None = None

    @property
    def error(self) -> str | None:
        """Why it failed: nobody vouched for the zone, or a newer serial could not be had."""
        header = self._zone.header
        behind = self.missed is not None and (not header or is_newer(self.missed, header.serial))
        if self.heard and not behind and not self.full:
            return None
        return "; ".join(f"{remote.name}: {error}" for remote, error in self._errors.items()) or "it has no primaries"

    def hurry(self) -> None:
        """There is news. Stop waiting for slow primaries, so that the next round can begin."""
        self._hurried = True
        if self.heard and not self._acting.taken:
            self._scope.cancel()

    async def run(self, notifiers: frozenset[str]) -> None:
        primaries = [self._upstreams[remote] for remote in self._zone.config.primaries]
        if len(primaries) == 1:
            await self._consult(primaries[0], ask_first=self._zone.header is not None and not self.full)
            return
        primaries.sort(key=lambda one: (one.remote.address.host not in notifiers, one.down is not None))
        with self._scope:
            async with trio.open_nursery() as nursery:
                for upstream in primaries:
                    if self.heard and upstream.down and upstream.asking:
                        self._failed(upstream.remote, upstream.down)  # Another zone is finding out if it is back.
                        continue
                    finished = trio.Event()
                    self._unfinished.append(upstream)
                    nursery.start_soon(self._consult_in_turn, upstream, finished)
                    with trio.move_on_after(STAGGER / 4 if upstream.down else STAGGER):
                        await finished.wait()
                await self._leave_stragglers()

    async def _leave_stragglers(self) -> None:
        """One zone waiting on a silent primary is enough to find out about it. The others make room."""
        while self._unfinished:
            with trio.move_on_after(PATIENCE):
                await self._all_finished.park()
            if self.heard and not self._acting.taken and all(one.asking > 1 for one in self._unfinished):
                for upstream in self._unfinished:
                    upstream.down = upstream.down or f"no reply in {PATIENCE:g}s"
                    self._failed(upstream.remote, upstream.down)
                self._scope.cancel()

    async def _consult_in_turn(self, upstream: Upstream, finished: trio.Event) -> None:
        await self._consult(upstream, ask_first=True)
        finished.set()
        self._unfinished.remove(upstream)
        if not self._unfinished:
            self._all_finished.unpark_all()
        if self._hurried or self.deferred:
            self.hurry()

    async def _consult(self, upstream: Upstream, *, ask_first: bool) -> None:
        word, edns = None, True
        try:
            if ask_first:
                word, edns = await upstream.ask_serial(self._zone.origin)
                self._zone.contact(upstream.remote).serial = word.serial
            async with self._acting:
                if word and not self._needs_transfer(word.serial):
                    await self._confirm(upstream.remote, word)
                else:
                    await self._fetch(upstream, word, edns)
        except Deferred:
            self.deferred = True
        except Lagging as error:
            contact = self._zone.contact(upstream.remote)
            if contact.error == str(error) or len(self._zone.config.primaries) == 1:
                self._failed(upstream.remote, str(error))
            else:
                self._note_error(upstream.remote, str(error))
        except SecondarydError as error:
            self._failed(upstream.remote, str(error))

    def _needs_transfer(self, serial: int) -> bool:
        """An expired zone takes any serial, even a lower one."""
        header = self._zone.header
        if header is None or self.full:
            return True
        return is_newer(serial, header.serial) or (serial != header.serial and self._zone.time_left(self._now()) <= 0)

    async def _confirm(self, remote: Remote, word: Word) -> None:
        header = self._zone.header
        assert header
        if word.serial != header.serial:
            raise Lagging(f"its serial {word.serial} is older than ours, {header.serial}")
        deadline = timers.renewed(header.deadline, word, header.soa.expire, require_option=remote.require_expire)
        if deadline > header.deadline:
            await self._publisher.renew(self._zone, deadline)
        if remote.require_expire and word.offered is None:
            raise PrimaryFault("it gives no EDNS EXPIRE, so with require_expire it renews nothing")
        if deadline <= self._now():
            raise PrimaryFault("its copy has no time left")
        self._succeeded(remote, "SOA check with")

    async def _fetch(self, upstream: Upstream, word: Word | None, edns: bool) -> None:
        zone = self._zone
        incremental = False
        if word and zone.header and is_newer(word.serial, zone.header.serial):
            zone.announced = self.missed = word.serial
            incremental = zone.config.ixfr and not self.full
        with self._transfer_turn():
            try:
                if not incremental or not await self._try_increment(upstream, word, edns):
                    await self._transfer(upstream, word, incremental=False, edns=edns)
            finally:
                zone.progress = None

    async def _try_increment(self, upstream: Upstream, word: Word | None, edns: bool) -> bool:
        """False if it is worth asking for the whole zone instead."""
        try:
            await self._transfer(upstream, word, incremental=True, edns=edns)
        except (PrimaryFault, BrokenHistory, Hangup) as error:
            log.info("falling back to AXFR", zone=self._zone.origin, primary=upstream.remote.name, reason=error)
            return False
        return True

    async def _transfer(self, upstream: Upstream, word: Word | None, *, incremental: bool, edns: bool) -> None:
        zone = self._zone
        zone.progress = Progress("IXFR" if incremental else "AXFR", upstream.remote.name, self._now())
        with self._publisher.draft(zone) as draft:
            pull = Pull(zone, upstream, draft, incremental=incremental, edns=edns)
            try:
                await pull.run()
            except Refusal as refusal:
                if not edns or not refusal.may_dislike_edns or (incremental and refusal.speaks_edns):
                    raise
            else:
                return await self._adopt(upstream, draft, pull, word)
        return await self._transfer(upstream, word, incremental=incremental, edns=False)

    async def _adopt(self, upstream: Upstream, draft: Draft, pull: Pull, asked: Word | None) -> None:
        zone, remote, reader = self._zone, upstream.remote, pull.reader
        word = await self._best_word(upstream, pull.word, asked)
        if reader.has_nothing_new() or not self._needs_transfer(word.serial):
            self.missed = zone.announced = None
            await self._confirm(remote, word)
            return
        await self._publisher.prepare(zone, draft, reader.soa, incremental=reader.incremental)
        before, soa_expire = zone.header and zone.header.deadline, Soa.from_rdata(reader.soa.rdata).expire
        deadline = timers.after_transfer(before, word, soa_expire, require_option=remote.require_expire)
        await self._publisher.publish(zone, draft, deadline)
        self.full = False
        contact, kind = zone.contact(remote), "IXFR" if reader.incremental else "AXFR"
        contact.serial, contact.transfers = word.serial, contact.transfers + 1
        self._succeeded(remote, f"{kind} from")
        assert zone.progress
        log.info(
            "zone transferred",
            zone=zone.origin,
            kind=kind,
            primary=remote.name,
            serial=word.serial,
            records=reader.records,
            dropped=reader.dropped or None,
            seconds=self._now() - zone.progress.started_at,
        )

    async def _best_word(self, upstream: Upstream, transferred: Word, asked: Word | None) -> Word:
        """Some servers give the expire timer only with an SOA reply."""
        if transferred.offered is not None:
            return transferred
        if asked is None or (asked.serial != transferred.serial and asked.offered is not None):
            with suppress(SecondarydError):
                asked, _ = await upstream.ask_serial(self._zone.origin)
        return asked if asked and asked.serial == transferred.serial and asked.offered is not None else transferred

    def _succeeded(self, remote: Remote, how: str) -> None:
        zone, contact = self._zone, self._zone.contact(remote)
        if not self.heard or how != "SOA check with":
            zone.last_success = f"{how} {remote.name}"
        self.heard = True
        contact.succeeded_at, contact.error = self._now(), None

    def _failed(self, remote: Remote, error: str) -> None:
        contact = self._zone.contact(remote)
        if error != contact.error:
            log.warning("primary failed", zone=self._zone.origin, primary=remote.name, error=error)
        contact.failures += 1
        self._note_error(remote, error)

    def _note_error(self, remote: Remote, error: str) -> None:
        contact = self._zone.contact(remote)
        self._errors[remote] = contact.error = error
        contact.failed_at = self._now()
