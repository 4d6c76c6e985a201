"""A store whose pages have been garbled."""

import mmap
import random
from collections import Counter

from tests.harness.client import eventually, notify, serial
from tests.harness.scripted import Primary
from tests.harness.servers import Zone
from tests.soak.daemon import Daemon, whole_zone
from tests.soak.versions import Versions

ZONE = "soak.test."
PAGE = mmap.PAGESIZE
ADVICE = "move it away and start again"
HARMS = {
    "zeros": lambda rng, size: bytes(size),
    "noise": lambda rng, size: rng.randbytes(size),
    "ones": lambda rng, size: b"\xff" * size,
}


def _garbled(sound, number, rng):
    """The first cases are the file's head, its length, its middle, and a leaf of the zone. The rest are any page."""
    pages = len(sound) // PAGE
    if number == 1:
        return sound[: pages // 2 * PAGE]
    if number in (3, 4):  # LMDB aborts on one of these, and returns an error for the other.
        pages = (sound[at : at + PAGE] for at in range(0, len(sound), PAGE))
        return b"".join(
            (b"\0", b"\xff")[number - 3] * PAGE if b"h001500" in page and page[10] == 2 else page for page in pages
        )
    first, count = {0: (0, 2), 2: (2, pages - 2)}.get(number, (None, 1))
    if first is None:  # The newest pages, which are the trees' roots, are at the end.
        first = rng.randrange(2, pages) if number % 2 else pages - rng.randint(1, 30)
    harm = rng.choice(list(HARMS.values()))
    return sound[: first * PAGE] + harm(rng, count * PAGE) + sound[(first + count) * PAGE :]


def damaged_store(folder, full):
    """Either the daemon says that the store is damaged, or the page was not in use and all is well."""
    cases, rng, versions, outcomes = 60 if full else 5, random.Random(1), Versions(ZONE, 3000), Counter()
    with Primary([versions]) as primary, Daemon(folder, [Zone(ZONE, primaries=[primary.port])]) as daemon:
        for _ in range(3):
            daemon.serving().follow(versions)
        daemon.stop()
        store = daemon.state / "zones.mdb"
        sound = store.read_bytes()
        versions.advance("AXFR")
        for number in range(cases):
            store.write_bytes(_garbled(sound, number, rng))
            (folder / "log").unlink()
            outcome = _outcome(daemon, versions)
            outcomes[outcome] += 1
            daemon.stop(kill=True)
            if outcome != "unharmed" and outcomes[outcome] == 1:
                store.replace(folder / "damaged")
                assert versions.whole_version_at(daemon.start().serving().address) == versions.serial
                daemon.stop()
    return f"{cases} damaged files: " + ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))


def _outcome(daemon, versions):
    """It is asked for the whole stored version, then offered a new one. If LMDB aborts it, it is started again."""
    versions.silent = True
    daemon.start()
    assert eventually(lambda: daemon.process.poll() is not None or "info ready" in daemon.log())
    started = daemon.process.poll() is None
    try:
        if started and _carries_on(daemon, versions):
            return "unharmed"
    finally:
        versions.silent = False
    assert eventually(lambda: _is_over(daemon)), daemon.log()
    if crashed := ADVICE not in daemon.log():
        daemon.stop(kill=True)
        assert daemon.start().process.wait(30) == 1
    assert ADVICE in daemon.log() and "Traceback" not in daemon.log(), daemon.log()
    return "reported " + ("at the start after an abort" if crashed else "while running" if started else "at start")


def _is_over(daemon):
    return ADVICE in daemon.log() or daemon.process.poll() is not None


def _carries_on(daemon, versions):
    if not whole_zone(daemon.address, ZONE):
        return False
    versions.whole_version_at(daemon.address)
    versions.silent = False
    notify(daemon.address, ZONE)
    assert eventually(lambda: _is_over(daemon) or serial(daemon.address, ZONE) == versions.serial), daemon.log()
    return not _is_over(daemon) and versions.whole_version_at(daemon.address) == versions.serial
