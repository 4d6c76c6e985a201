"""What a worker's UDP and TCP sides share: a responder with a current view of the store."""

import time
from types import ModuleType

from secondaryd.answer.access import ANONYMOUS, Credentials
from secondaryd.answer.codes import COUNT_DROPPED, FOR_MAIN
from secondaryd.answer.ratelimit import RateLimiter
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.answer.shortcut.batches import Shortcut
from secondaryd.net.prefixes import Prefixes
from secondaryd.net.ratelimit import Buckets
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.worker.config import AnswerSettings, WorkerConfig
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.strangers import StrangerLimit
from secondaryd.worker.tap import Tap

_BUG_REPORT_INTERVAL = 10.0


class StoreView:
    def __init__(
        self, config: WorkerConfig, shared: SharedCounters, database: Database, tap: Tap | None = None
    ) -> None:
        settings = config.settings
        limiter = RateLimiter(settings.rate_rule, config.secret, shared.rates) if settings.rate_rule else None
        self._counters = shared.row(config.row)
        counts = shared.zone_counts(config.row, config.secret)
        self.responder = Responder(settings.policy, shared.row(config.row), limiter, ResponseCache(), counts)
        self.shortcut = Shortcut(self.responder)
        self.tap: Tap | None = None  # Set only while main wants the traffic.
        self._tap, self._tapping = tap, shared.tapping
        self.now = 0.0
        self._database = database
        self._commits = shared.commits
        self._seen = -1
        self._txn: Txn | None = None
        self._offset = config.clock_offset
        self._bug_reports = Buckets(rate=1 / _BUG_REPORT_INTERVAL, burst=1)
        self._strangers = StrangerLimit(shared.known_hosts(config.secret))
        self.reconfigure(settings)

    def reconfigure(self, settings: AnswerSettings) -> None:
        """Take up the settings that say whom to trust. The others last as long as the worker."""
        self._settings = settings
        self.responder.use_keys(settings.keys)
        self._proxies = Prefixes(settings.proxies) if settings.proxies else None

    def has_proxies(self) -> bool:
        return self._proxies is not None

    def is_proxy(self, peer: bytes) -> bool:
        return self._proxies is not None and self._proxies.contains(peer)

    def catch_up(self) -> None:
        """Call it after reading queries and before answering them, so that none is answered from before it came.

        Call it now and then while idle too: an old view keeps the store from using freed pages again.
        """
        self.tap = self._tap if self._tapping[0] else None
        commits = self._commits[0]
        if commits != self._seen:
            self._txn = self._database.read() if self._txn is None else self._database.advance(self._txn)
            self.responder.read_from(self._txn)
            self.shortcut.forget_view()
            self._seen = commits
        self.now = time.clock_gettime(time.CLOCK_BOOTTIME) + self._offset
        self.responder.set_time(self.now, time.time())

    def respond(
        self, packet: bytes, client: bytes, stream: bool, encrypted: bool = False, credentials: Credentials = ANONYMOUS
    ) -> int:
        try:
            size = self.responder.respond(packet, client, stream, encrypted, credentials)
        except Exception:
            self.report_bug(packet)
            size = self.responder.fail(packet, client, stream)
        if self.tap is not None and size != FOR_MAIN:
            self.tap.note(packet, self.responder.writer.to_bytes() if size else b"")
        return size

    def may_pass_on(self, client: bytes) -> bool:
        """Whether a datagram that is for main may go there."""
        return self._strangers.admits(client, self.now)

    def count_drop(self) -> None:
        self._counters[COUNT_DROPPED] += 1

    def report_bug(self, packet: bytes) -> None:
        if self._bug_reports.spend(None, self.now):
            self.log().bug("answering", packet=packet[:512].hex())

    def log(self) -> ModuleType:
        """The log, which is loaded only when there is something to say."""
        from secondaryd import log

        log.configure(self._settings.log_format, self._settings.log_level)
        return log
