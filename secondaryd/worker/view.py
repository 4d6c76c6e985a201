"""What a worker's UDP and TCP sides share: a responder with a current view of the store."""

import time

from secondaryd.answer.codes import COUNT_DROPPED
from secondaryd.answer.ratelimit import RateLimiter
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.net.prefixes import Prefixes
from secondaryd.store.database import Database, Txn
from secondaryd.worker.config import WorkerConfig
from secondaryd.worker.counters import SharedCounters

_BUG_REPORT_INTERVAL = 10.0


class StoreView:
    def __init__(self, orders: WorkerConfig, board: SharedCounters, database: Database) -> None:
        manner = orders.manner
        limiter = RateLimiter(manner.rate_rule, orders.secret, board.rates) if manner.rate_rule else None
        self._counters = board.row(orders.row)
        self.responder = Responder(manner.policy, board.row(orders.row), limiter, ResponseCache())
        self.proxies = Prefixes(manner.proxies) if manner.proxies else None
        self.now = 0.0
        self._manner = manner
        self._database = database
        self._commits = board.commits
        self._seen = -1
        self._txn: Txn | None = None
        self._offset = orders.clock_offset
        self._quiet_until = 0.0

    def catch_up(self) -> None:
        """Call it after reading queries and before answering them, so that none is answered from before it came.

        Call it now and then while idle too: an old view keeps the store from using freed pages again.
        """
        commits = self._commits[0]
        if commits != self._seen:
            if self._txn is not None:
                self._txn.close()
            self._txn = self._database.read()
            self.responder.look_at(self._txn)
            self._seen = commits
        self.now = time.clock_gettime(time.CLOCK_BOOTTIME) + self._offset
        self.responder.set_time(self.now, time.time())

    def respond(self, packet: bytes, client: bytes, stream: bool) -> int:
        try:
            return self.responder.respond(packet, client, stream)
        except Exception:
            self.report_bug(packet)
            return self.responder.fail(packet, client, stream)

    def count_drop(self) -> None:
        self._counters[COUNT_DROPPED] += 1

    def report_bug(self, packet: bytes) -> None:
        if self.now >= self._quiet_until:
            from secondaryd import log

            self._quiet_until = self.now + _BUG_REPORT_INTERVAL
            log.configure(self._manner.log_format, self._manner.log_level)
            log.bug("answering", packet=packet[:512].hex())
