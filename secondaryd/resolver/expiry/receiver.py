"""An EXPIRE message's way to the cache: rate, sender, proof, replay, deletion, relay (draft §4, §5)."""

import time
from collections import Counter, defaultdict
from functools import partial

import trio

from secondaryd import log
from secondaryd.config.resolver import Resolver
from secondaryd.net.hosts import pack_ip, source_of
from secondaryd.net.ratelimit import Buckets
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.expiry.proof import Claim, Unproven, claim_in
from secondaryd.resolver.expiry.senders import Sender, senders_of
from secondaryd.resolver.replay import ReplayStamp, Seen, Serials
from secondaryd.resolver.request import Handled, Later, Request
from secondaryd.resolver.sharing.relay import ExpireRelay
from secondaryd.wire.constants import (
    FORMERR,
    NOERROR,
    NOTAUTH,
    SERVFAIL,
    SOA,
)
from secondaryd.wire.ede import (
    EDE_BOGUS,
    EDE_NETWORK_ERROR,
    EDE_NOT_AUTHORITATIVE,
    EDE_OTHER,
    EDE_PROHIBITED,
    EDE_STALE_ANSWER,
    extended_error,
)
from secondaryd.wire.expire import Expire, Scope, is_discarded, parse, scope_options
from secondaryd.wire.message import Message
from secondaryd.wire.name import is_within
from secondaryd.wire.record import Malformed

BURST_SECONDS = 2
SOURCE_FACTOR = 2  # A source's rate over a sender's, so that a real sender meets the limit whose reply is signed.
PROOF_COST = 5  # What a message with signatures to check counts for at its source.
MAX_PROOFS = 256  # Messages that wait for a zone's keys.


class Receiver:
    """The caller asks `is_wanted`, then `over_source_limit`, then verifies any TSIG, and then calls `receive`."""

    def __init__(self, engine: Engine, relay: ExpireRelay, resolver: Resolver) -> None:
        self._engine, self._cache, self._relay = engine, engine.cache, relay
        kinds = "accepted", "repeated", "refused", "rate_limited", "discarded"
        self.counters = Counter({f"expire_{kind}": 0 for kind in kinds})
        self._seen: defaultdict[bytes | None, Seen] = defaultdict(Seen)  # By TSIG key; None for DNSSEC proofs.
        self._serials = Serials()
        self._log_limit = Buckets(rate=1, burst=10)
        self._proving = 0
        self._has_handed_over = False
        self.reconfigure(resolver)

    def reconfigure(self, resolver: Resolver) -> None:
        rate = resolver.expire_rate
        self._senders = senders_of(resolver)
        self._max_lifetime = resolver.expire_signature_lifetime
        self._by_sender = Buckets(rate, rate * BURST_SECONDS)
        self._by_source = Buckets(rate * SOURCE_FACTOR, max(PROOF_COST, rate * SOURCE_FACTOR * BURST_SECONDS))

    def hand_over(self) -> None:
        """The cache goes to another process. From now on, senders must try again, and so reach that one."""
        self._has_handed_over = True

    def expire(self, expire: Expire) -> None:
        """For the daemon itself, which needs no authentication. The peers are told too."""
        self._drop(expire)
        self._relay.pass_on_unheld(expire)

    def is_wanted(self, message: Message) -> bool:
        """If not, it is discarded in silence."""
        if is_discarded(message):
            self.counters["expire_discarded"] += 1
            return False
        return True

    def over_source_limit(self, request: Request) -> bytes | None:
        """The refusal, if so. Datagrams count apart, so that forged ones cannot shut a sender out of TCP."""
        source = source_of(pack_ip(request.client.host)), request.client.transport == "udp"
        cost = PROOF_COST if request.message.answer else 1
        return None if self._by_source.spend(source, trio.current_time(), cost) else self._too_many(request)

    def receive(self, request: Request) -> Handled:
        try:
            return self._authenticate(request, parse(request.message))
        except Malformed as error:
            return request.reply(FORMERR, extended_error(EDE_OTHER, str(error)))
        except Unproven as error:
            return self.refuse(request, str(error), EDE_BOGUS)

    def refuse(self, request: Request, why: str, code: int = EDE_PROHIBITED) -> bytes:
        self.counters["expire_refused"] += 1
        if self._log_limit.spend(None, trio.current_time()):
            name = request.message.question.name if request.message.question else None
            log.warning("EXPIRE refused", name=name, client=request.client.host, key=request.key_name, reason=why)
        return request.reply(NOTAUTH, extended_error(code, why))

    def _too_many(self, request: Request) -> bytes:
        self.counters["expire_rate_limited"] += 1
        return request.reply(SERVFAIL, extended_error(EDE_OTHER, "over the rate limit"))

    def _authenticate(self, request: Request, expire: Expire) -> Handled:
        signed = bool(request.message.answer)
        senders = [sender for sender in self._senders if sender.sent(request) and (signed or not sender.needs_proof)]
        if not senders:
            return self.refuse(request, "not an authorized sender")
        if expire.zone is not None and not is_within(expire.name, expire.zone):
            return self.refuse(request, "the name is not in the SOA's zone", EDE_NOT_AUTHORITATIVE)
        for sender in senders:
            if not sender.needs_proof and sender.holds(expire.name):
                return self._apply(request, expire, sender, None)
            if sender.needs_proof and sender.holds(expire.zone or expire.name):
                claim = claim_in(request.message, expire, self._max_lifetime)
                if self._proving >= MAX_PROOFS:
                    return self._too_many(request)
                self._proving += 1
                return partial(self._prove, request, expire, sender, claim)
        return self.refuse(request, "the name is outside the sender's zones", EDE_NOT_AUTHORITATIVE)

    async def _prove(self, request: Request, expire: Expire, sender: Sender, claim: Claim) -> bytes | None:
        try:
            stamp = claim.prove(await self._engine.zone_keys(claim.zone), time.time())
        except Unproven as error:
            return self.refuse(request, str(error), EDE_BOGUS)
        finally:
            self._proving -= 1
        handled = self._apply(request, expire, sender, stamp)
        return handled if isinstance(handled, bytes) else await handled()

    def _apply(self, request: Request, expire: Expire, sender: Sender, proof: ReplayStamp | None) -> bytes | Later:
        """The message is authentic."""
        if self._has_handed_over:
            return request.reply(SERVFAIL, extended_error(EDE_OTHER, "the resolver is restarting"))
        now, scope = trio.current_time(), expire.scope if sender.may_widen else Scope.RRSET
        if stale := self._staleness(expire, sender, now):
            return self.refuse(request, stale, EDE_STALE_ANSWER)
        stamp, seen = proof or _tsig_stamp(request), self._seen[None if proof else request.key_name]
        if stamp and seen.has(stamp.digests[0], stamp.end):
            self.counters["expire_repeated"] += 1
            return _accepted(request, scope, sender.is_peer or self._relay.owes_nothing())
        if (stamp and not seen.can_tell(stamp.end)) or not self._by_sender.spend(sender, now):
            return self._too_many(request)
        if stamp:
            for digest in stamp.digests:
                seen.add(digest, stamp.end, time.time())
        # A sender that is confined to part of a zone does not speak for the zone's serial.
        speaks = expire.zone is not None and sender.holds(expire.zone)
        expire = expire._replace(scope=scope) if speaks else Expire(expire.name, expire.rtype, scope)
        self._delete(expire, sender, now)
        reply = partial(_accepted, request, scope)
        return reply(True) if sender.is_peer else self._relay.pass_on(expire, reply)

    def _staleness(self, expire: Expire, sender: Sender, now: float) -> str | None:
        """A relayed message is never stale: its originator has had its NOERROR, and would not send it again."""
        if sender.is_peer or expire.zone is None or expire.serial is None:
            return None
        newer = self._serials.newer_than(expire.zone, expire.serial, self._cache.serial(expire.zone), now)
        return None if newer is None else f"serial {expire.serial} is older than {newer}"

    def _delete(self, expire: Expire, sender: Sender, now: float) -> None:
        if expire.zone is not None and expire.serial is not None and not sender.is_peer:
            self._serials.accept(expire.zone, expire.serial, now)
        self._drop(expire)
        self.counters["expire_accepted"] += 1
        log.debug("EXPIRE accepted", name=expire.name, type=expire.rtype, scope=expire.scope.name, serial=expire.serial)

    def _drop(self, expire: Expire) -> None:
        if expire.serial is None and (expire.rtype == SOA or expire.scope):
            self._serials.forget(expire.name)  # The zone's serial goes with its SOA.
        self._cache.expire(*expire)


def _accepted(request: Request, scope: Scope, has_reached_peers: bool) -> bytes:
    warning = () if has_reached_peers else (extended_error(EDE_NETWORK_ERROR, "a peer has not confirmed"),)
    return request.reply(NOERROR, *scope_options(scope), *warning)


def _tsig_stamp(request: Request) -> ReplayStamp | None:
    signature = request.message.signature
    return ReplayStamp.of_tsig(signature) if signature else None
