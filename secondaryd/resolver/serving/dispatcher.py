"""Where every message to the resolver is sorted: a query, an EXPIRE message, or a peer's shared answer."""

from functools import partial

from secondaryd import log
from secondaryd.net.acl import Acl
from secondaryd.net.client import Client
from secondaryd.net.hosts import pack_ip
from secondaryd.net.prefixes import Prefixes, pack_networks
from secondaryd.resolver.config import ResolverConfig
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.expiry.receiver import Receiver
from secondaryd.resolver.request import Handled, Later, Request
from secondaryd.resolver.secondary import Asker
from secondaryd.resolver.serving.meter import Meter
from secondaryd.resolver.serving.pending import PendingQuestion, QuestionLimit, Recipient
from secondaryd.resolver.serving.response_cache import ResolverResponseCache
from secondaryd.resolver.serving.responses import ResponseSettings, bare_reply, rejection, render
from secondaryd.resolver.serving.watching import Watcher
from secondaryd.resolver.sharing.receiver import ShareReceiver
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
from secondaryd.wire.ede import EDE_NOT_AUTHORITATIVE, EDE_PROHIBITED, extended_error
from secondaryd.wire.message import read_message
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Rejected, Tsig

RESPONSE_CACHE_SHARE = 4  # Cached responses take at most this fraction of the cache's size, on top of it.


class ResolverDispatcher:
    """Touches no socket. A fault of ours in handling one message goes no further than the log."""

    def __init__(
        self,
        engine: Engine,
        receiver: Receiver,
        peers: ShareReceiver,
        responses: ResolverResponseCache,
        meter: Meter,
        watcher: Watcher,
        config: ResolverConfig,
    ) -> None:
        self._engine, self._receiver, self._peers = engine, receiver, peers
        self._counters = {"queries": 0, "cache_hits": 0, "refused": 0, "malformed": 0}
        self._limit = QuestionLimit(engine.pump, meter)
        self._meter = meter
        self.watcher = watcher
        self._now = engine.now
        self.responses = responses
        self.reconfigure(config)

    def reconfigure(self, config: ResolverConfig) -> None:
        self._keys, self._opcode = config.keys, config.expire_opcode
        self._acl: Acl = config.resolver.allow
        self._limit.reconfigure(config.resolver.max_questions)
        self.allowed = _by_address_alone(self._acl)
        rotate = config.resolver.rotate_addresses
        self._settings = ResponseSettings(config.settings.payload, config.limits.tcp_idle, config.nsid, rotate)
        self.responses.reconfigure(config.settings.cache_size // RESPONSE_CACHE_SHARE, self._settings.payload, rotate)

    @property
    def counters(self) -> dict[str, int]:
        counters = self._counters.copy()
        counters["queries"] += self.responses.hits
        counters["cache_hits"] += self.responses.hits
        counters["overloaded"] = self._limit.overloaded
        return counters

    def catch_up(self) -> None:
        """Call it before using `responses`."""
        self._engine.catch_up()

    def handle(self, packet: bytes, client: Client) -> Handled:
        return self.handle_from(packet, client, pack_ip(client.host))

    def handle_from(self, packet: bytes, client: Client, source: bytes) -> Handled:
        """`source` is the client's packed address."""
        self.catch_up()
        allowed = self.allowed.contains(source)
        response = self.responses.find(packet, self._now(), client.transport == "udp") if allowed else None
        return self.handle_miss(packet, client, allowed) if response is None else bytes(response)

    def deliver(self, handled: Handled, packet: bytes, recipient: Recipient, address: object) -> None:
        """Pass what handling a packet gave to its recipient, now or when it is ready."""
        if isinstance(handled, PendingQuestion):
            pending = handled
            pending.start(recipient, address)
        elif handled is None or isinstance(handled, bytes):
            recipient.deliver(packet, handled, address)
        else:
            self._engine.pump.spawn(partial(self._deliver_later, handled, packet, recipient, address))

    async def _deliver_later(self, later: Later, packet: bytes, recipient: Recipient, address: object) -> None:
        recipient.deliver(packet, await later(), address)
        self._engine.pump.drain()

    def handle_miss(self, packet: bytes, client: Client, allowed: bool) -> Handled:
        """For a message that the response cache cannot answer. `allowed` is whether `self.allowed` has the client."""
        try:
            handled = self._sort(packet, client, allowed)
        except Malformed:
            self._counters["malformed"] += 1
            return None if packet[2] & 0x80 else bare_reply(packet, FORMERR)
        except Exception:
            log.bug("resolver", client=client.host)
            return None if packet[2] & 0x80 else bare_reply(packet, SERVFAIL)
        if isinstance(handled, PendingQuestion) or not callable(handled):
            return handled
        return partial(_guarded, handled, packet, client)

    def _sort(self, packet: bytes, client: Client, allowed: bool) -> Handled:
        if len(packet) < HEADER_SIZE:
            return None
        request = Request(packet, read_message(packet), client, self._settings.payload)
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
                request = Request(
                    packet, message, client, request.payload, Tsig.accept(packet, message.signature, self._keys)
                )
            except Rejected as rejected:
                return rejected.finish(
                    self._receiver.refuse(request, str(rejected)) if is_expire else request.reply(NOTAUTH)
                )
        if message.edns and message.edns.version:
            return request.reply(BADVERS)
        if is_expire:
            return self._receiver.receive(request)
        if message.opcode != QUERY:
            return request.reply(NOTIMP)
        handled = self._query(request, allowed)
        if isinstance(handled, bytes):
            self._meter.count_at_once(handled[3] & 15)
        return handled

    def _query(self, request: Request, allowed: bool) -> Handled:
        self._counters["queries"] += 1
        if not allowed and not self._acl.allows(request.client.host, request.key_name, request.client.names):
            self._counters["refused"] += 1
            return request.reply(REFUSED, extended_error(EDE_PROHIBITED))
        query = request.message
        question = query.question
        if (refusal := rejection(request)) or question is None:
            return refusal
        now = self._now()
        asker = None if self._engine.lookup.served is None else Asker(request.client, request.key_name)
        resolution = self._engine.resolution(question.name, question.rtype, query.flags & CD != 0, asker)
        result = self._engine.from_cache(resolution)
        if result is not None:
            self._counters["cache_hits"] += 1
            response = render(request, question, result, self._settings)
            if result.reusable and not response[2] & TC >> 8:
                self.responses.keep(request.wire, response, result.sources, now, result.expires)
            return request.sign(response)
        if not query.flags & RD:
            return request.reply(
                REFUSED, extended_error(EDE_NOT_AUTHORITATIVE, "not cached, and RD is clear"), flags=RA
            )
        return PendingQuestion(request, question, resolution, self._settings, self._limit, now)


async def _guarded(later: Later, packet: bytes, client: Client) -> bytes | None:
    try:
        return await later()
    except Exception:
        log.bug("resolver", client=client.host)
        return bare_reply(packet, SERVFAIL)


def _by_address_alone(acl: Acl) -> Prefixes:
    """The rules that need no key and no certificate."""
    networks = [rule.network for rule in acl.rules if rule.key_name is None and rule.client_name is None]
    if None in networks:
        return Prefixes(((bytes(4), 0), (bytes(16), 0)))
    return Prefixes(pack_networks(network for network in networks if network))
