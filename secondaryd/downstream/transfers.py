"""Decides whether a client gets a transfer, and which one. No I/O."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.content.produced import Mark
from secondaryd.downstream import consumers, outgoing
from secondaryd.downstream.notify import Notifier
from secondaryd.downstream.recent import LONGEST_MESSAGE, PackedTransfer, RecentTransfers
from secondaryd.downstream.replies import Denied, Withdrawn, fitted, fleet_option, objection, word_in
from secondaryd.net.client import Client
from secondaryd.store.data.journal import Step
from secondaryd.store.errors import DamagedZone
from secondaryd.store.header import Header, seconds_left
from secondaryd.wire.constants import (
    AA,
    FORMERR,
    IXFR,
    NOERROR,
    NOTIMP,
    OPTION_EXPIRE,
    OPTION_FLEET,
    REFUSED,
    SERVFAIL,
    SOA,
)
from secondaryd.wire.ede import EDE_INVALID_DATA, EDE_NOT_READY, EDE_NOT_SUPPORTED, EDE_OTHER, EDE_PROHIBITED
from secondaryd.wire.fleet import Word
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_behind, is_newer
from secondaryd.zones import expiry
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable


class OutgoingTransfers:
    """`on_accepted` is told of each client that has passed an access list."""

    def __init__(
        self, zones: ZoneTable, notifier: Notifier, config: Config, on_accepted: Callable[[str], None]
    ) -> None:
        self._zones = zones
        self._store = zones.store
        self._notifier = notifier
        self._on_accepted = on_accepted
        self._recent = RecentTransfers()
        self._sending = 0
        self.sent = 0
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._limits = config.limits
        self._payload = config.server.udp_payload

    def replies(
        self, zone: ZoneState, request: Message, client: Client, key: bytes | None, reserve: int
    ) -> Iterator[bytes]:
        """Raises Denied, and once under way StoreError, TooLarge or Withdrawn."""
        theirs = _serial_in(request) if request.question and request.question.rtype == IXFR else None
        if why := objection(zone.config, client, key):
            raise Denied(REFUSED, EDE_PROHIBITED, why)
        self._on_accepted(client.host)
        with self._store.read() as txn:
            header = self._fit_to_send(zone, request, txn.header(zone.origin))
            word = word_in(txn, zone)
        if theirs is None and not client.stream:
            raise Denied(NOTIMP, EDE_NOT_SUPPORTED, "AXFR needs TCP")
        if theirs is not None and not (client.stream and is_behind(theirs, header.serial)):
            reply = self._head(zone, request, header, word)
            reply.answer = [header.soa_record]  # RFC 1995 §2
            yield fitted(reply, request, client, self._payload, reserve)
        elif self._sending >= self._limits.transfers_out:
            # RFC 9103 §6.3.3: SERVFAIL, since a later try may succeed.
            raise Denied(SERVFAIL, EDE_OTHER, "too many transfers at once (limits.transfers_out)")
        elif packed := self._recent_for(request, header, theirs):
            self._note_sent(zone, client, header.serial, is_incremental=packed.is_incremental)
            yield packed.to_wire(self._head(zone, request, header, word, has_skipped=packed.has_skipped))
        else:
            with closing(self._send(zone, request, theirs, client, reserve)) as messages:
                yield from self._while_allowed(messages, zone, client, key)

    def _recent_for(self, request: Message, header: Header, theirs: int | None) -> PackedTransfer | None:
        """Only for a fleet. Any other transfer reads the store, and so checks it."""
        if request.option(OPTION_FLEET) is None:
            return None
        return self._recent.get((header.version, theirs, request.question), self._store.now())

    def _while_allowed(
        self, messages: Iterator[bytes], zone: ZoneState, client: Client, key: bytes | None
    ) -> Iterator[bytes]:
        config = zone.config
        for message in messages:
            if (found := self._zones.served.get(zone.origin)) is None:
                raise Withdrawn("the zone has been removed")
            if found.config is not config:
                config = found.config
                if why := objection(config, client, key):
                    raise Withdrawn(why)
            yield message

    def _fit_to_send(self, zone: ZoneState, request: Message, header: Header | None) -> Header:
        if header is None:
            raise Denied(SERVFAIL, EDE_NOT_READY, "the zone is not loaded yet")
        if zone.damage:
            raise Denied(SERVFAIL, EDE_INVALID_DATA, "our copy of the zone is damaged")
        if zone.config.is_produced:
            marked = _marked_soa(zone, request)
            self._zones.note_consumer(zone, mark.members if marked and (mark := Mark.of(marked)) else 0)
            if zone.is_withheld:
                raise Denied(REFUSED, EDE_NOT_READY, "this producer has yet to be told of all the catalog's members")
        time_left = header.deadline - self._store.now()
        if time_left <= 0:
            raise Denied(SERVFAIL, EDE_INVALID_DATA, "the zone has expired")
        if not expiry.may_hand_out(
            time_left, header.soa_expire, asks_for_timer=request.option(OPTION_EXPIRE) is not None
        ):
            raise Denied(REFUSED, EDE_INVALID_DATA, "the zone is about to expire")
        return header

    def _head(
        self, zone: ZoneState, request: Message, header: Header, word: Word | None, *, has_skipped: bool = False
    ) -> Message:
        left = seconds_left(header.deadline, header.soa_expire, self._store.now())
        fleet = fleet_option(self._zones, zone, header, word, has_skipped=has_skipped)
        options = (OPTION_EXPIRE, left.to_bytes(4)), fleet
        asked_for = [one for one in options if request.option(one[0]) is not None]
        return request.reply(NOERROR, *asked_for, flags=AA, payload=self._payload)

    def _send(
        self, zone: ZoneState, request: Message, theirs: int | None, client: Client, reserve: int
    ) -> Generator[bytes, None, None]:
        self._sending += 1
        try:
            with self._store.snapshot(zone.origin) as snapshot:
                marked = _marked_soa(zone, request)
                body = consumers.difference(snapshot, marked) if marked else None
                steps = [] if theirs is None or marked else outgoing.steps_for(snapshot, theirs)
                has_skipped = _skips(zone, steps, snapshot.header)
                head = self._head(zone, request, snapshot.header, word_in(snapshot.txn, zone), has_skipped=has_skipped)
                if body:
                    messages = outgoing.of_records(snapshot.header.soa_record, body, head, reserve)
                else:
                    messages = outgoing.messages(snapshot, steps, head, reserve)
                size = 0
                for message in messages:
                    size += len(message)
                    yield message
        except DamagedZone as damage:
            self._zones.note_damage(zone, damage)
            raise
        finally:
            self._sending -= 1
        is_short = size == len(message) <= LONGEST_MESSAGE
        if is_short and request.option(OPTION_FLEET) is not None and not zone.config.is_produced:
            packed = PackedTransfer.of(message, head, is_incremental=bool(steps), has_skipped=has_skipped)
            self._recent.keep((snapshot.header.version, theirs, request.question), packed, self._store.now())
        self._note_sent(zone, client, snapshot.header.serial, is_incremental=bool(steps or body))

    def _note_sent(self, zone: ZoneState, client: Client, serial: int, *, is_incremental: bool) -> None:
        self.sent += 1
        kind = "IXFR" if is_incremental else "AXFR"
        self._notifier.note_transfer(zone, client.host, serial)
        log.info("zone sent", zone=zone.origin, kind=kind, client=client.host, serial=serial, tls=client.tls or None)


def _skips(zone: ZoneState, steps: list[Step], header: Header) -> bool:
    """Whether the steps may pass over versions. Of those from before this process, only their serials tell."""
    if zone.config.is_primary or not steps or (header.serial - steps[0].serial) % 2**32 == len(steps):
        return False
    return zone.unbroken_from is None or is_newer(zone.unbroken_from, steps[0].serial)


def _marked_soa(zone: ZoneState, request: Message) -> Record | None:
    """For a produced catalog: the client's SOA record, if a producer of our kind made it."""
    if not (zone.config.is_produced and request.question and request.question.rtype == IXFR):
        return None
    found = next((record for record in request.authority if record.rtype == SOA and Mark.of(record)), None)
    return Record(zone.origin, SOA, 0, found.rdata) if found else None


def _serial_in(request: Message) -> int:
    try:
        return next(Soa.from_rdata(record.rdata).serial for record in request.authority if record.rtype == SOA)
    except (StopIteration, Malformed):
        raise Denied(FORMERR, EDE_OTHER, "an IXFR query needs the client's SOA record") from None
