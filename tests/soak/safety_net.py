"""kill -9 during each write that holds, keeps back, rolls back, removes, brings back, purges or seeds a zone."""

import random
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from typing import NamedTuple

import dns.exception
import dns.rcode

from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AcceptVersion, HoldZone, PurgeZone, ReleaseZone, Reload, RollBackZone
from secondaryd.errors import SecondarydError
from secondaryd.store import zone_list
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.lmdb.database import Database
from secondaryd.store.tables import HOLDS, KEPT_BACK
from secondaryd.wire.constants import TXT
from secondaryd.wire.text import name_from_text
from tests.harness.client import expire_timer, notify
from tests.harness.scripted import Primary, Reply, Script, record
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon
from tests.soak.versions import WEEK, boot_time, in_messages

ZONE = "safe.test."
ORIGIN = name_from_text(ZONE)


class Stored(NamedTuple):
    served: int | None = None
    held: str | None = None
    waiting: int | None = None
    removed: int | None = None


class Source(Script):
    """Every third version has a tenth of the hosts. It fails every request unless it is `open`."""

    def __init__(self, hosts):
        super().__init__(ZONE, timers=f"3600 1 {WEEK} 60")
        self.hosts, self.open, self.vouched_at = hosts, True, 0.0

    def texts(self, serial):
        return {f"h{host}": f"v{serial}" for host in range(self.hosts // 10 if serial % 3 == 0 else self.hosts)}

    def replies(self, query, *, stream):
        if not self.open:
            return [Reply(rcode=dns.rcode.SERVFAIL)]
        self.vouched_at = boot_time()
        if query.question[0].rdtype == 6:
            return [Reply([self.soa()])]
        hosts = [
            b"%c%b%b" % (len(name), name.encode(), self._tail(text)) for name, text in self.texts(self.serial).items()
        ]
        return in_messages([self.soa(), *hosts, self.soa()])

    def _tail(self, text, known={}):  # noqa: B006 - building each record with dnspython would take most of the run
        return known.get(text) or known.setdefault(text, record(ZONE, "TXT", text))


class Story:
    """Each step is begun, cut short by kill -9, checked after a restart, and finished if it had not committed."""

    def __init__(self, daemon, source, kill):
        self.daemon, self.source, self.kill, self.rng = daemon, source, kill, random.Random(1)
        self.client, self.spans, self.outcomes = ControlClient(daemon.state), {}, Counter()

    def stored(self):
        with closing(Database(self.daemon.state, readonly=True)) as database, database.read() as txn:
            header, removed = txn.header(ORIGIN), zone_list.removed_zone(txn, ORIGIN)
            hold, waiting = HOLDS.get(txn, ORIGIN), KEPT_BACK.get(txn, ORIGIN)
            if whole := header or (removed and removed.header):
                with Snapshot(database, ORIGIN, whole) as snapshot:
                    found = {
                        r.owner[1 : r.owner[0] + 1].decode(): r.rdata[1:].decode()
                        for r in snapshot.records()
                        if r.rtype == TXT
                    }
                assert found == self.source.texts(whole.serial), f"version {whole.serial} is not whole"
        return Stored(
            header and header.serial, hold and hold.cause, waiting and waiting.serial, removed and removed.header.serial
        )

    def step(self, name, action, wanted, *, needs_primary=False):
        before, succeeded = self.stored(), threading.Event()

        def attempt():
            with suppress(SecondarydError, OSError, dns.exception.Timeout):
                action()
                succeeded.set()

        self.source.open = needs_primary
        if self.kill(name):
            span = self.spans.get(name, 0.02)
            (thread := threading.Thread(target=attempt)).start()
            time.sleep(self.rng.uniform(0, span))
            self.daemon.process.kill()
            self.source.open = False
            self.daemon.stop(kill=True)
            thread.join()
            after = self.stored()
            assert after in (before, wanted), f"{name}: {before} became {after}"
            assert after == wanted or needs_primary or name == "seed" or not succeeded.is_set(), f"{name} was lost"
            self.outcomes[after == wanted] += 1
            self.spans[name] = span * (0.7 if after == wanted else 1.5)  # Keeps the kills on both sides of the commit.
            self.daemon.start().ready()
            self.source.open = needs_primary
        if self.stored() != wanted:
            action()
        self.daemon.until(lambda: self.stored() == wanted, f"{name} did not lead to {wanted}")
        self.source.open = False
        if wanted.served:
            assert boot_time() + expire_timer(self.daemon.address, ZONE) <= self.source.vouched_at + WEEK + 0.1

    def push(self):
        notify(self.daemon.address, ZONE)

    def reload_with(self, zones):
        def reload():
            self.daemon.zones = zones
            self.daemon.configure()
            self.client.call(Reload())

        return reload

    def roll_back(self):
        self.client.call(RollBackZone(ORIGIN, self.client.history(ORIGIN)[-1].step, dry_run=False))

    def tell(self, zone):
        """It begins and ends at a serial one above a multiple of three."""
        source, first, client = self.source, self.source.serial, self.client
        self.step("hold", lambda: client.call(HoldZone(ORIGIN)), Stored(first, "hold"))
        self.step("release", lambda: client.call(ReleaseZone(ORIGIN)), Stored(first))
        source.serial = first + 2
        self.step("keep back", self.push, Stored(first, waiting=first + 2), needs_primary=True)
        self.step("accept", lambda: client.call(AcceptVersion(ORIGIN, first + 2)), Stored(first + 2))
        self.step("rollback", self.roll_back, Stored(first, "rollback"))
        self.step("remove", self.reload_with([]), Stored(held="rollback", removed=first))
        self.step("bring back", self.reload_with([zone]), Stored(first, "rollback"))
        self.step("release", lambda: client.call(ReleaseZone(ORIGIN)), Stored(first))
        self.step("remove", self.reload_with([]), Stored(removed=first))
        self.step("purge", lambda: client.call(PurgeZone(ORIGIN)), Stored())
        source.serial = first + 3
        self._write_seed()
        self.step("seed", self.reload_with([zone]), Stored(first + 3))

    def _write_seed(self):
        lines = [f"{name} TXT {text}" for name, text in self.source.texts(self.source.serial).items()]
        soa = f"@ 300 SOA ns.example. admin.example. {self.source.serial} {self.source.timers}"
        (self.daemon.folder / "seed").write_text("\n".join([soa, *lines, ""]))
        self.source.vouched_at = boot_time()


def killed_commands(folder, full):
    """The primary fails every request after each kill, so what is then found came from the store."""
    rounds, source = 12 if full else 1, Source(5000 if full else 200)
    with Primary([source]) as primary:
        zone = Zone(ZONE, primaries=[primary.port], extra='max_shrink = 50\nseed_file = "seed"')
        with Daemon(folder, [zone]) as daemon:
            daemon.serving(ZONE, 1)
            story = Story(daemon, source, kill=lambda name: full or name in ("accept", "rollback", "remove"))
            for _ in range(rounds):
                story.tell(zone)
    before, after = story.outcomes[False], story.outcomes[True]
    return f"{before + after} kills, {before} before the commit and {after} after"
