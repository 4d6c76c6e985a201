"""kill -9 in the middle of transfers, killed workers, and a main process that stands still."""

import os
import random
import signal
import socket
import threading
import time
from collections import Counter
from contextlib import closing, suppress

from secondaryd.store.clock import ClockReading
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.constants import SERVFAIL, TXT
from secondaryd.wire.expire import Scope, parse, scope_options
from secondaryd.wire.message import Message
from tests.harness.client import expire_timer, notify
from tests.harness.ports import HOST, free_port
from tests.harness.scripted import Primary
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon
from tests.soak.versions import SWEEP, WEEK, Load, Versions, boot_time, changed_at

ZONE = "soak.test."


class Cache:
    """Confirms EXPIRE messages unless it is `deaf`, and remembers the serial at which each name was last flushed."""

    def __init__(self):
        self.port, self.deaf, self.flushed, self.closed = free_port(), False, Counter(), False
        self.settings = f'[caches.c]\naddress = "{HOST}:{self.port}"\n'
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((HOST, self.port))
        self._socket.settimeout(0.1)
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def _serve(self):
        while not self.closed:
            with suppress(TimeoutError):
                wire, sender = self._socket.recvfrom(2000)
                if not self.deaf:
                    order = parse(message := Message.from_wire(wire))
                    key = order.name, "subtree" if order.scope == Scope.SUBTREE else order.rtype
                    self.flushed[key] = max(self.flushed[key], order.serial or 0)
                    self._socket.sendto(message.reply(0, *scope_options(order.scope)).to_wire(), sender)

    def knows_of(self, versions, serial):
        """Whether every host was flushed at or after its last change."""
        floor = max(1, self.flushed[versions.origin, "subtree"])
        names = enumerate(versions.names)
        return all(max(floor, self.flushed[name, TXT]) >= changed_at(host, serial) for host, name in names)

    def close(self):
        self.closed = True
        self._thread.join()
        self._socket.close()


def _deadline(daemon, origin):
    """On the kernel's clock. The expire timer in a reply has only whole seconds, so this reads the store."""
    with closing(Database(daemon.state, readonly=True)) as database, database.read() as txn:
        reading = ClockReading.from_bytes(txn.meta.get(b"clock"))
        return txn.header(origin).deadline - reading.now + reading.uptime


def _kill_during_transfer(daemon, versions, delay, main_only):
    versions.asked.clear()
    versions.silent = False
    notify(daemon.address, ZONE)
    assert versions.asked.wait(60), daemon.log()[-2000:]
    time.sleep(delay)
    daemon.process.kill()
    versions.silent = True
    while main_only and daemon.pids():
        time.sleep(0.005)
    daemon.stop(kill=True)


def kills(folder, full):
    """The primary is silent after each kill, so what is then served, and owed to the cache, came from the store."""
    rounds, rng, versions = 200 if full else 5, random.Random(1), Versions(ZONE, 20_000 if full else 2000)
    spans, outcomes, served = {}, Counter(), 1
    with Primary([versions]) as primary, closing(Cache()) as cache:
        zone = Zone(ZONE, primaries=[primary.port], extra='caches = ["c"]')
        with (
            Daemon(folder, [zone], extra=cache.settings) as daemon,
            Load(daemon.serving().address, versions, 0.1) as load,
        ):
            for _ in range(rounds):
                versions.silent = True
                versions.advance(rng.choice(["AXFR", "IXFR"]))
                work = versions.kind, versions.kind == "AXFR" or versions.serial // SWEEP > served // SWEEP
                cache.deaf = rng.random() < 0.5
                span = spans.get(work, 0.3 if work[1] else 0.03)
                _kill_during_transfer(daemon, versions, rng.uniform(0, span), main_only=rng.random() < 0.5)
                at_least, cache.deaf = max(served, load.newest), False
                served = _check_restart(daemon, versions, cache)
                assert served >= at_least
                outcomes[versions.kind, committed := served == versions.serial] += 1
                spans[work] = span * (0.85 if committed else 1.15)  # Keeps the kills on both sides of the commit.
            versions.silent = False
            daemon.follow(versions)
    counts = [f"{kind} {outcomes[kind, False]} before and {outcomes[kind, True]} after" for kind in ("AXFR", "IXFR")]
    return f"{rounds} kills ({', '.join(counts)} the commit); {load.answers:,} answers checked"


def _check_restart(daemon, versions, cache):
    serial = versions.whole_version_at(daemon.start().ready().address)
    assert _deadline(daemon, versions.origin) <= versions.vouched_at + WEEK + 0.001
    assert boot_time() + expire_timer(daemon.address, ZONE) <= versions.vouched_at + WEEK + 0.001
    daemon.until(lambda: cache.knows_of(versions, serial), f"lost flushes of version {serial}")
    return serial


def killed_workers(folder, full):
    """Only a query that the worker had already read can be lost."""
    rounds, rng, versions = 50 if full else 2, random.Random(1), Versions(ZONE, 1000)
    with Primary([versions]) as primary:
        daemon = Daemon(folder, [Zone(ZONE, primaries=[primary.port])], options="workers = 2")
        with daemon, Load(daemon.serving().address, versions, patience=5) as load:
            for _ in range(rounds):
                os.kill(victim := rng.choice(sorted(daemon.workers())), signal.SIGKILL)
                daemon.follow(versions)
                daemon.until(lambda victim=victim: len(daemon.workers() - {victim}) == 2)
                answers = load.answers
                daemon.until(lambda answers=answers: load.answers > answers + 20)
            assert versions.whole_version_at(daemon.address) == rounds + 1
    assert load.lost <= rounds
    return f"{rounds} kills; {load.answers:,} answers checked, {load.lost} queries lost"


def stopped_main(folder, full):
    """NOTIFY messages pile up meanwhile, in a queue that must not grow or hold up the workers."""
    expire, notifies = (20, 100_000) if full else (2, 3000)
    versions, brief = Versions(ZONE, 1000), Versions("brief.test.", 1, expire=expire, refresh=1)
    with Primary([versions, brief]) as primary:
        daemon = Daemon(folder, [Zone(one.zone, primaries=[primary.port]) for one in (versions, brief)])
        with daemon, daemon.serving().serving(brief.zone) and Load(daemon.address, versions) as load:
            daemon.process.send_signal(signal.SIGSTOP)
            daemon.until(lambda: daemon.rcode(brief.zone) == SERVFAIL, limit=expire + 30)
            outlived = boot_time() - brief.vouched_at
            _flood_with_notify(daemon, versions, notifies)
            daemon.process.send_signal(signal.SIGCONT)
            daemon.serving(brief.zone).follow(versions)
    assert not load.lost
    expiry = f"SERVFAIL {outlived:.2f} s after the last refresh, with an SOA expire of {expire} s"
    return f"{expiry}; {notifies:,} NOTIFY messages sent meanwhile; {load.answers:,} answers; {daemon.peak_mb} MB"


def _flood_with_notify(daemon, versions, count):
    wire = b"\0\0\x20\0\0\1" + bytes(6) + versions.origin + b"\0\6\0\1"
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for sent in range(count):
            sock.sendto(wire, daemon.address)
            if sent % 100 == 0:
                assert daemon.rcode(ZONE) == 0
