"""Storing the answers that the peers send."""

import time
from collections import Counter

import trio

from secondaryd import log
from secondaryd.config.resolver import Sharing
from secondaryd.net.ratelimit import Buckets
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.replay import ReplayStamp, Seen
from secondaryd.wire.constants import AD, IN, NOERROR, QUERY, TC
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Rejected, Tsig


class ShareReceiver:
    def __init__(self, engine: Engine) -> None:
        self.counters = Counter(shares_stored=0, shares_ignored=0, shares_refused=0)
        self._engine = engine
        self._sharing: Sharing | None = None
        self._seen = Seen()
        self._log_limit = Buckets(rate=1 / 60, burst=3)

    def reconfigure(self, sharing: Sharing | None) -> None:
        self._sharing = sharing

    def receive(self, wire: bytes, message: Message) -> None:
        """Any response that reaches a listener. Only the key makes it a peer's. Raises Malformed."""
        signature = message.signature
        if not self._sharing or signature is None or signature.key_name != self._sharing.key.name:
            return
        try:
            Tsig.accept(wire, signature, {signature.key_name: self._sharing.key})
        except Rejected as rejected:
            self.counters["shares_refused"] += 1
            if self._log_limit.spend(None, trio.current_time()):
                log.warning("shared answer refused", key=signature.key_name, reason=str(rejected))
            return
        now, end, stored = time.time(), ReplayStamp.of_tsig(signature).end, 0
        if _is_positive(message) and self._seen.can_tell(end) and not self._seen.has(signature.mac, end):
            self._seen.add(signature.mac, end, now)
            records = [record for record in message.answer if record.rclass == IN]
            stored = self._engine.learn(records, secure=bool(message.flags & AD), age=max(0, now - signature.time))
        self.counters["shares_stored" if stored else "shares_ignored"] += 1


def _is_positive(message: Message) -> bool:
    return (message.opcode, message.rcode) == (QUERY, NOERROR) and not message.flags & TC and bool(message.answer)
