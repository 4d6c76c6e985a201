"""Where every message to the resolver is sorted: a query, an EXPIRE message, or a peer's shared answer."""

from collections import Counter
from functools import partial

import trio

from secondaryd import log
from secondaryd.net.acl import Acl
from secondaryd.net.prefixes import Prefixes
from secondaryd.net.sockets import pack_ip
from secondaryd.resolver.budget import Ede
from secondaryd.resolver.config import ResolverConfig
from secondaryd.resolver.engine import Engine
from secondaryd.resolver.expiry.receiver import Receiver
from secondaryd.resolver.request import Later, Outcome, Request, Requester
from secondaryd.resolver.serving.response_cache import FinishedCache
from secondaryd.resolver.serving.responses import Manner, objection, render
from secondaryd.resolver.serving.waiting import Waiting
from secondaryd.resolver.sharing.peers import Peers
from secondaryd.wire.constants import (
    BADVERS,
    CD,
    FORMERR,
    HEADER_SIZE,
    NOTAUTH,
    NOTIMP,
    QR,
    QUERY,
    RA,
    RD,
    REFUSED,
    SERVFAIL,
    TC,
)
from secondaryd.wire.message import Message, Question, extended_error
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Rejected, Tsig

FINISHED_SHARE = 4  # Finished responses take at most this fraction of the cache's size, on top of it.
_BUSY = extended_error(Ede.OTHER, "too many questions are waiting")


class ResolverDispatcher:
    """Touches no socket. A fault of ours in handling one message goes no further than the log."""

    def __init__(self, engine: Engine, receiver: Receiver, peers: Peers, orders: ResolverConfig) -> None:
        self._engine, self._receiver, self._peers = engine, receiver, peers
        self._counters: Counter[str] = Counter(queries=0, cache_hits=0, refused=0, malformed=0, overloaded=0)
        self._waiting = Waiting(0)
        self.finished = FinishedCache(0, 0)
        engine.cache.on_drop, engine.cache.on_drop_many = self.finished.drop, self.finished.clear
        self.reconfigure(orders)

    def reconfigure(self, orders: ResolverConfig) -> None:
        self._keys, self._opcode = orders.keys, orders.expire_opcode
        self._acl: Acl = orders.resolver.allow
        self._waiting.limit = orders.resolver.max_questions
        self.allowed = _by_address_alone(self._acl)
        self.manner = Manner(orders.settings.payload, orders.limits.tcp_idle, orders.nsid)
        self.finished.reconfigure(orders.settings.cache_size // FINISHED_SHARE, self.manner.payload)

    @property
    def counters(self) -> dict[str, int]:
        counters = self._counters.copy()
        counters.update(queries=self.finished.hits, cache_hits=self.finished.hits)
        return counters

    def handle(self, packet: bytes, client: Requester) -> Outcome:
        try:
            outcome = self._sort(packet, client)
        except Malformed:
            self._counters["malformed"] += 1
            return None if packet[2] & 0x80 else _bare(packet, FORMERR)
        except Exception:
            log.bug("resolver", client=client.host)
            return None if packet[2] & 0x80 else _bare(packet, SERVFAIL)
        return partial(_guarded, outcome, packet, client) if callable(outcome) else outcome

    def _sort(self, packet: bytes, client: Requester) -> Outcome:
        if len(packet) < HEADER_SIZE:
            return None
        welcome = self.allowed.contains(pack_ip(client.host))
        if welcome and (response := self.finished.find(packet, trio.current_time(), client.transport == "udp")):
            return bytes(response)
        request = Request(packet, Message.from_wire(packet), client, self.manner.payload)
        message = request.message
        if message.flags & QR:
            self._peers.receive(packet, message)
            return None
        is_expire = message.opcode == self._opcode
        if is_expire and not self._receiver.is_wanted(message):
            return None
        if is_expire and (refusal := self._receiver.over_source_limit(request)):
            return refusal
        if message.signature:
            try:
                request = request._replace(tsig=Tsig.accept(packet, message.signature, self._keys))
            except Rejected as rejected:
                return rejected.finish(
                    self._receiver.refuse(request, str(rejected)) if is_expire else request.reply(NOTAUTH)
                )
        if message.edns and message.edns.version:
            return request.reply(BADVERS)
        if is_expire:
            return self._receiver.receive(request)
        return self._query(request, welcome) if message.opcode == QUERY else request.reply(NOTIMP)

    def _query(self, request: Request, welcome: bool) -> Outcome:
        self._counters["queries"] += 1
        if not welcome and not self._acl.allows(request.client.host, request.key_name, request.client.names):
            self._counters["refused"] += 1
            return request.reply(REFUSED, extended_error(Ede.PROHIBITED))
        query, question = request.message, request.message.question
        if (refusal := objection(request)) or question is None:
            return refusal
        now = trio.current_time()
        if result := self._engine.cached(question.name, question.rtype, cd=bool(query.flags & CD)):
            self._counters["cache_hits"] += 1
            response = render(request, question, result, self.manner)
            if result.reusable and not response[2] & TC >> 8:
                self.finished.keep(request.wire, response, result.sources, now, result.expires)
            return request.signed(response)
        if not query.flags & RD:
            return request.reply(
                REFUSED, extended_error(Ede.NOT_AUTHORITATIVE, "not cached, and RD is clear"), flags=RA
            )
        if (place := self._waiting.enter(now)) is None:
            return self._overloaded(request)
        return partial(self._resolve, request, question, place)

    async def _resolve(self, request: Request, question: Question, place: trio.CancelScope) -> bytes:
        try:
            with place:
                result = await self._engine.resolve(question.name, question.rtype, cd=bool(request.message.flags & CD))
                return request.signed(render(request, question, result, self.manner))
        finally:
            self._waiting.leave(place)
        return self._overloaded(request)

    def _overloaded(self, request: Request) -> bytes:
        self._counters["overloaded"] += 1
        return request.reply(SERVFAIL, _BUSY, flags=RA)


async def _guarded(later: Later, packet: bytes, client: Requester) -> bytes | None:
    try:
        return await later()
    except Exception:
        log.bug("resolver", client=client.host)
        return _bare(packet, SERVFAIL)


def _by_address_alone(acl: Acl) -> Prefixes:
    """The rules that need no key and no certificate."""
    networks = [rule.network for rule in acl.rules if rule.key_name is None and rule.client_name is None]
    if None in networks:
        return Prefixes(((bytes(4), 0), (bytes(16), 0)))
    return Prefixes(tuple((network.network_address.packed, network.prefixlen) for network in networks if network))


def _bare(packet: bytes, rcode: int) -> bytes:
    """A header alone, with the request's ID, opcode and RD."""
    return packet[:2] + bytes([0x80 | packet[2] & 0x79, rcode]) + bytes(8)
