"""Asking one primary about one zone, and renewing or transferring on its word."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Silence
from secondaryd.store.draft import Draft
from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.refresh import timers
from secondaryd.transfer.refresh.faults import Lagging, PrimaryFault, Refusal
from secondaryd.transfer.refresh.findings import Findings
from secondaryd.transfer.refresh.pull import IncomingTransfer
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.transfer.refresh.upstream import Hangup, Primary
from secondaryd.transfer.state import Progress, ZoneState
from secondaryd.wire.record import Soa
from secondaryd.wire.serial import is_newer
from secondaryd.zone.errors import BrokenHistory, VerificationError


class Deferred(Exception):
    """A transfer is needed, but too many are under way from these primaries."""


class Consultation:
    """The outcome goes to `findings`. Entering `transfer_turn` may raise Deferred."""

    def __init__(
        self,
        zone: ZoneState,
        upstream: Primary,
        publisher: Publisher,
        findings: Findings,
        transfer_turn: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._zone, self._upstream, self._remote = zone, upstream, upstream.remote
        self._publisher, self._findings, self._transfer_turn = publisher, findings, transfer_turn
        self._now = publisher.store.now
        self._asked: SerialReply | None = None
        self._edns = True

    async def run(self, *, ask_first: bool) -> None:
        try:
            if ask_first:
                await self._ask()
            if self._asked and not self._needs_transfer(self._asked):
                return await self._confirm(self._asked)
            async with self._findings.fetching:
                if self._asked and not self._needs_transfer(self._asked):  # Another primary has delivered it.
                    return await self._confirm(self._asked)
                with self._transfer_turn():
                    return await self._fetch()
        except Deferred:
            self._findings.deferred = True
        except SecondarydError as error:
            usual = isinstance(error, Lagging) and len(self._zone.config.primaries) > 1
            self._findings.failed(self._remote, str(error), self._now(), usual=usual)

    async def _ask(self) -> None:
        self._asked, self._edns = await self._upstream.ask_serial(self._zone.origin)
        self._zone.contact(self._remote).serial = self._asked.serial

    def _needs_transfer(self, word: SerialReply) -> bool:
        """An expired zone takes any serial that has time left, even a lower one."""
        header = self._zone.header
        if header is None or self._findings.full or is_newer(word.serial, header.serial):
            return True
        return word.serial != header.serial and word.offered != 0 and self._zone.time_left(self._now()) <= 0

    async def _confirm(self, word: SerialReply) -> None:
        header, marked = self._zone.header, self._remote.require_expire
        assert header
        if word.serial != header.serial:
            raise Lagging(f"its serial {word.serial} is older than ours, {header.serial}")
        deadline = timers.renewed(header.deadline, word, header.soa.expire, require_option=marked)
        if deadline > header.deadline:
            await self._publisher.renew(self._zone, deadline)
        if marked and word.offered is None:
            raise PrimaryFault("it gives no EDNS EXPIRE, so with require_expire it renews nothing")
        self._conclude(deadline, None)

    def _conclude(self, deadline: float, transfer: str | None) -> None:
        if deadline <= self._now():
            raise PrimaryFault("its copy has no time left")
        self._findings.succeeded(self._remote, transfer, self._now())

    async def _fetch(self) -> None:
        zone, asked, incremental = self._zone, self._asked, False
        if asked and zone.header and is_newer(asked.serial, zone.header.serial):
            zone.announced = self._findings.newest = asked.serial
            incremental = zone.config.ixfr and not self._findings.full
        try:
            if not incremental or not await self._try_increment():
                await self._transfer(incremental=False, edns=self._edns)
        finally:
            zone.progress = None

    async def _try_increment(self) -> bool:
        """False if it is worth asking for the whole zone instead."""
        before = self._zone.header
        try:
            await self._transfer(incremental=True, edns=self._edns)
        except (PrimaryFault, BrokenHistory, Hangup, Silence) as error:
            changed = before and self._zone.header and before.serial != self._zone.header.serial
            if changed or self._findings.fetching.is_wanted:
                raise
            log.info("falling back to AXFR", zone=self._zone.origin, primary=self._remote.name, reason=error)
            return False
        return True

    async def _transfer(self, *, incremental: bool, edns: bool) -> None:
        zone = self._zone
        zone.progress = Progress("IXFR" if incremental else "AXFR", self._remote.name, self._now())
        with self._publisher.draft(zone) as draft:
            pull = IncomingTransfer(
                zone, self._upstream, draft, self._is_in_the_way, incremental=incremental, edns=edns
            )
            try:
                await pull.run()
            except Refusal as refusal:
                if not edns or not refusal.may_dislike_edns or (incremental and refusal.speaks_edns):
                    raise
            else:
                return await self._adopt(draft, pull)
        return await self._transfer(incremental=incremental, edns=False)

    def _is_in_the_way(self) -> bool:
        """Whether to give up early on a transfer that has gone quiet.

        After one failure it gets its full time, or a primary that is slow to begin would never be heard out.
        """
        if self._findings.fetching.is_wanted:
            return True
        return not self._zone.has_failed(self._remote) and (self._findings.hurried or self._upstream.is_crowded)

    async def _adopt(self, draft: Draft, pull: IncomingTransfer) -> None:
        zone, reader, word = self._zone, pull.reader, await self._best_word(pull.word)
        if reader.has_nothing_new() or not self._needs_transfer(word):
            if reader.records == 1:  # An IXFR that says "up to date" (RFC 7314 §4).
                await self._confirm(word)
            raise PrimaryFault(f"it announced serial {self._asked and self._asked.serial}, but offers {word.serial}")
        try:
            await self._publisher.prepare(zone, draft, reader.soa, incremental=reader.incremental)
        except VerificationError as error:
            raise BrokenHistory(error) if reader.incremental else error from None
        before, soa_expire = zone.header and zone.header.deadline, Soa.from_rdata(reader.soa.rdata).expire
        deadline = timers.after_transfer(before, word, soa_expire, require_option=self._remote.require_expire)
        await self._publisher.publish(zone, draft, deadline)
        self._findings.full = False
        contact, kind = zone.contact(self._remote), "IXFR" if reader.incremental else "AXFR"
        contact.serial, contact.transfers = word.serial, contact.transfers + 1
        assert zone.progress
        log.info(
            "zone transferred",
            zone=zone.origin,
            kind=kind,
            primary=self._remote.name,
            serial=word.serial,
            records=reader.records,
            dropped=reader.dropped or None,
            seconds=self._now() - zone.progress.started_at,
        )
        self._conclude(deadline, kind)

    async def _best_word(self, transferred: SerialReply) -> SerialReply:
        """Some servers give the expire timer only with an SOA reply."""
        if transferred.offered is not None:
            return transferred
        asked = self._asked
        if asked is None or (is_newer(transferred.serial, asked.serial) and asked.offered is not None):
            asked, _ = await self._upstream.ask_serial(self._zone.origin)
        return asked if asked.serial == transferred.serial and asked.offered is not None else transferred
