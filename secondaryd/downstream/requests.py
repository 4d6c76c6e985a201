"""Answers the requests that need keys or access lists: NOTIFY, transfers, and anything signed. No I/O."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, suppress
from functools import partial

from secondaryd import log
from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.config.schema import Config, Remote, Zone
from secondaryd.downstream.notify import Notifier
from secondaryd.downstream.replies import Denied, Withdrawn, fitted, fleet_option, objection, word_in
from secondaryd.downstream.throttle import Throttle
from secondaryd.downstream.transfers import OutgoingTransfers
from secondaryd.downstream.updates import AllowedUpdate
from secondaryd.net.client import Client
from secondaryd.net.hosts import pack_ip
from secondaryd.net.ratelimit import Buckets
from secondaryd.peers.host_names import HostAddresses, HostNames
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.constants import (
    AA,
    AXFR,
    FORMERR,
    HEADER_SIZE,
    IN,
    IXFR,
    NOTAUTH,
    NOTIFY,
    NOTIMP,
    OPTION_FLEET,
    QR,
    QUERY,
    REFUSED,
    SERVFAIL,
    SOA,
    UPDATE,
)
from secondaryd.wire.ede import EDE_NOT_AUTHORITATIVE, EDE_NOT_SUPPORTED, EDE_OTHER, EDE_PROHIBITED, extended_error
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed, Soa
from secondaryd.wire.tsig import Rejected, Tsig
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable

COMPLAINTS_PER_SECOND = 10


class Requests:
    def __init__(self, zones: ZoneTable, notifier: Notifier, config: Config, names: HostNames) -> None:
        self._zones = zones
        self._names = names
        self._store = zones.store
        self._find_zone = zones.served.get
        self.notifies_in = 0
        self.transfers = OutgoingTransfers(zones, notifier, config, lambda host: self.on_accepted(host))
        self.on_accepted: Callable[[str], None] = lambda host: None  # For a client that has passed an access list
        self._complaints = Buckets(COMPLAINTS_PER_SECOND, COMPLAINTS_PER_SECOND)
        self.answer_with(Responder(Policy()), None)
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        self._keys = {key.name: key for key in config.keys.values()}
        self._payload = config.server.udp_payload
        self.transfers.reconfigure(config)

    def answer_with(self, responder: Responder, throttle: Throttle | None) -> None:
        """Use a responder and a rate limit that count together with the workers'."""
        self._responder = responder
        self._throttle = throttle
        self._view: object = None  # The one that the responder reads from

    def at_one_commit(self) -> AbstractContextManager[None]:
        """The requests that are answered within the block share a view of the store. No task may run meanwhile."""
        return self._store.database.showing_last_commit()

    def update_to_forward(self, wire: bytes, client: Client) -> AllowedUpdate | None:
        """Ask this first. With None, `replies` answers the request.

        A signature that we cannot verify is for the primary to judge. It only fails the rules that name a key.
        """
        if len(wire) < HEADER_SIZE or wire[2] >> 3 != UPDATE:
            return None
        tsig = None
        try:
            request = Message.from_wire(wire)
            with suppress(Rejected):
                tsig = Tsig.accept(wire, request.signature, self._keys) if request.signature else None
        except Malformed:
            return None
        zone = self._forwarding_zone(request)
        if zone is None or not zone.config.forward_updates.allows(
            client.host, tsig.key.name if tsig else None, client.names
        ):
            return None
        self.on_accepted(client.host)
        sign = tsig.sign if tsig else bytes
        return AllowedUpdate(wire, request, zone.origin, zone.config.primaries, client, sign, self._payload)

    def _forwarding_zone(self, request: Message) -> ZoneState | None:
        question = request.question
        zone = self._find_zone(question.name.lower()) if question and question.rclass == IN else None
        return zone if zone and zone.config.forward_updates and not zone.config.is_primary else None

    def replies(self, wire: bytes, client: Client) -> Generator[bytes, None, None]:
        """Close the generator if it is not read to its end. A transfer may raise StoreError, TooLarge or Withdrawn."""
        if len(wire) < HEADER_SIZE or int.from_bytes(wire[2:4]) & QR:
            return
        try:
            request = Message.from_wire(wire)
            own = self._by_zones_own_key(wire, request)
            tsig = own or (Tsig.accept(wire, request.signature, self._keys) if request.signature else None)
        except Malformed:
            refusal = Message(int.from_bytes(wire[:2]), QR, opcode=wire[2] >> 3 & 15, rcode=FORMERR)
            yield from self._refuse(refusal, refusal.to_wire(), client)
            return
        except Rejected as rejection:
            self.complain(request, client, str(rejection))
            refusal = request.reply(NOTAUTH, payload=self._payload)
            yield from self._refuse(refusal, rejection.finish(refusal.to_wire()), client)
            return
        with closing(self._unsigned(wire, request, client, None if own else tsig)) as replies:
            for reply in replies:
                if tsig and not own and self._keys.get(tsig.key.name) != tsig.key:
                    raise Withdrawn("its key has been removed or changed")
                yield tsig.sign(reply) if tsig else reply

    def _by_zones_own_key(self, wire: bytes, request: Message) -> Tsig | None:
        """An added zone's key may sign its NOTIFY. No access list knows that key, whatever its name."""
        if not (request.opcode == NOTIFY and request.signature and request.question):
            return None
        zone = self._find_zone(request.question.name.lower())
        name = request.signature.key_name
        for primary in zone.config.primaries if zone else ():
            if primary.key and primary.key.name == name and primary.key != self._keys.get(name):
                with suppress(*([Rejected] if name in self._keys else [])):
                    return Tsig.accept(wire, request.signature, {name: primary.key})
        return None

    def _unsigned(
        self, wire: bytes, request: Message, client: Client, tsig: Tsig | None
    ) -> Generator[bytes, None, None]:
        key, reserve = (tsig.key.name, tsig.size) if tsig else (None, 0)
        understood = not (request.edns and request.edns.version)
        try:
            if understood and request.opcode == NOTIFY:
                yield self._notified(request, client, key)
            elif understood and request.opcode == QUERY and request.question and request.question.rtype in (AXFR, IXFR):
                yield from self.transfers.replies(self._zone_of(request), request, client, key, reserve)
            elif understood and request.opcode == UPDATE and self._forwarding_zone(request):
                raise Denied(REFUSED, EDE_PROHIBITED, "not in the zone's forward_updates")
            elif understood and request.opcode == QUERY and request.option(OPTION_FLEET) is not None:
                yield self._with_fleet_option(wire, request, client, key, reserve)
            else:
                yield self._answer(wire, client, key, reserve)
        except Denied as denial:
            self.complain(request, client, str(denial))
            why = extended_error(denial.error, str(denial) if client.stream else "")
            refusal = request.reply(denial.rcode, why, payload=self._payload)
            yield from self._refuse(refusal, refusal.to_wire(), client)

    def _refuse(self, refusal: Message, wire: bytes, client: Client) -> Iterator[bytes]:
        if self._throttle and not client.stream:
            yield from self._throttle.pass_on(refusal, wire, client.host, self._store.now())
        else:
            yield wire

    def _answer(self, wire: bytes, client: Client, key: bytes | None, reserve: int) -> bytes:
        with self._store.read() as txn:
            return self._answer_from(txn, wire, client, key, reserve)

    def _answer_from(self, txn: Txn, wire: bytes, client: Client, key: bytes | None, reserve: int) -> bytes:
        credentials = key, client.names
        if txn.raw is not self._view:
            self._responder.read_from(txn)
            self._view = txn.raw
        self._responder.set_time(self._store.now(), time.time())
        self._responder.respond_in_main(wire, pack_ip(client.host), client.stream, reserve, client.tls, credentials)
        return self._responder.writer.to_bytes()

    def _with_fleet_option(
        self, wire: bytes, request: Message, client: Client, key: bytes | None, reserve: int
    ) -> bytes:
        """Only a query for a zone's SOA record gets it. A zone that is not being served still gives its word."""
        question = request.question
        zone = self._find_zone(question.name.lower()) if question and question.rtype == SOA else None
        if not (zone and _may_know(zone.config, client, key, self._names)):
            return self._answer(wire, client, key, reserve)
        with self._store.read() as txn:
            answer = self._answer_from(txn, wire, client, key, reserve)
            if not answer:
                return answer
            reply = Message.from_wire(answer)
            header = txn.header_on_disk(zone.origin) if reply.answer else None
            word = word_in(txn, zone)
        self.on_accepted(client.host)
        if not (reply.edns and (reply.answer or reply.rcode == SERVFAIL)):
            return answer
        option = fleet_option(self._zones, zone, header, word)
        reply.edns = reply.edns._replace(options=(*reply.edns.options, option))
        return fitted(reply, request, client, self._payload, reserve)

    def _zone_of(self, request: Message) -> ZoneState:
        if request.question is None:
            raise Denied(FORMERR, EDE_OTHER, "no question")
        found = self._find_zone(request.question.name.lower())
        if request.question.rclass != IN or found is None:
            raise Denied(NOTAUTH, EDE_NOT_AUTHORITATIVE, "no such zone here")
        return found

    def _notified(self, request: Message, client: Client, key: bytes | None) -> bytes:
        """A NOTIFY only makes us ask, so its address is proof enough even where transfers are signed."""
        zone = self._zone_of(request)
        config = zone.config
        if request.question and request.question.rtype != SOA:
            raise Denied(NOTIMP, EDE_NOT_SUPPORTED, "NOTIFY is for SOA only")
        senders = [one for one in config.primaries if self._names.stands_for(one.address.host, client.host)]
        if config.is_primary or not (senders or config.allow_notify.allows(client.host, key, client.names)):
            self._heed_if_moved(zone, client.host)
            raise Denied(REFUSED, EDE_PROHIBITED, "not one of the zone's primaries")
        self.on_accepted(client.host)
        log.debug("NOTIFY received", zone=zone.origin, client=client.host)
        self.notifies_in += 1
        zone.source.notified(senders, _announced(request, zone.origin))
        return request.reply(flags=AA, payload=self._payload).to_wire()

    def _heed_if_moved(self, zone: ZoneState, sender: str) -> None:
        """A refused NOTIFY is not sent again, and it may be the first sign that a primary has a new address."""

        def heed(primary: Remote, found: HostAddresses) -> None:
            if sender in found.hosts and not zone.retired and primary in zone.config.primaries:
                zone.source.notified([primary], None)

        for primary in zone.config.primaries:
            if primary.address.is_named:
                self._names.find_again(primary.address.host, (zone, primary), partial(heed, primary))

    def complain(self, request: Message, client: Client, why: str) -> None:
        """Log a refusal, but only a few each second."""
        if self._complaints.spend(None, self._store.now()):
            name = request.question.name if request.question else None
            key = request.signature.key_name if request.signature else None
            log.warning("request refused", zone=name, client=client.host, key=key, reason=why, tls=client.distrust)


def _may_know(config: Zone, client: Client, key: bytes | None, names: HostNames) -> bool:
    """Those who may transfer the zone get the fleet option. So does a followed primary that signs with its key."""
    if objection(config, client, key) is None:
        return True
    followed = (primary for primary in config.primaries if primary.follow_rollback and primary.key)
    return any(one.key and one.key.name == key and names.stands_for(one.address.host, client.host) for one in followed)


def _announced(request: Message, origin: bytes) -> int | None:
    """The serial in a NOTIFY is only a hint (RFC 1996 §3.7), so a bad one is no error."""
    with suppress(Malformed):
        for record in request.answer:
            if record.rtype == SOA and record.owner.lower() == origin:
                return Soa.from_rdata(record.rdata).serial
    return None
