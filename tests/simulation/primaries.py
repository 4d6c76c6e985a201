"""What the simulated primaries hold, and how each kind of them replies."""

from typing import NamedTuple

SOA, IXFR, AXFR = "SOA", "IXFR", "AXFR"
FORMERR, SERVFAIL, NOTIMP, REFUSED, BADVERS = 1, 2, 4, 5, 16
QUERY_TIMEOUT, TRANSFER_IDLE = 2, 5  # The limits of the server under test

# What becomes of a request, unless it gets an error code
ANSWER, STALE, SILENCE, DOWN, CUT, STALL = "answer", "stale answer", "silence", "no connection", "cut off", "stall"


def is_after(serial, other):
    return 0 < (serial - other) % 2**32 < 2**31


class Version(NamedTuple):
    """Each number in `content` stands for one record. With none, the zone has only its SOA."""

    serial: int
    content: frozenset

    def __repr__(self):
        return f"{self.serial}{sorted(self.content)}"


class Behaviour(NamedTuple):
    """`cost` is the seconds that it takes to get a version by asking properly, or None if that cannot be done."""

    name: str
    cost: float | None
    soa: object = ANSWER
    ixfr: object = ANSWER
    axfr: object = ANSWER
    edns_error: int | None = None
    delay: float = 0.02
    trickle: int = 0  # Seconds that a transfer lasts
    is_quirk: bool = False


HEALTHY = Behaviour("healthy", 0)
BEHAVIOURS = (
    HEALTHY,
    Behaviour("distant", 2, delay=0.4),
    Behaviour("slow", 5, delay=1.3),
    Behaviour("trickling", 14, trickle=7),
    Behaviour("refusing IXFR", 2, ixfr=NOTIMP, delay=0.4),
    Behaviour("cutting off IXFR", 0, ixfr=CUT),
    Behaviour("stalling in IXFR", TRANSFER_IDLE + 1, ixfr=STALL),
    Behaviour("ignoring IXFR", QUERY_TIMEOUT + 2, ixfr=SILENCE),
    Behaviour("refusing SOA", 0, soa=REFUSED, is_quirk=True),
    Behaviour("taking only AXFR", 0, soa=REFUSED, ixfr=REFUSED, is_quirk=True),
    Behaviour("dropping SOA", 20, soa=SILENCE, is_quirk=True),
    Behaviour("answering BADVERS", 0, edns_error=BADVERS, is_quirk=True),
    Behaviour("without EDNS", 0, edns_error=FORMERR, is_quirk=True),
    Behaviour("silent", None, SILENCE, SILENCE, SILENCE),
    Behaviour("down", None, DOWN, DOWN, DOWN),
    Behaviour("refusing all", None, REFUSED, REFUSED, REFUSED),
    Behaviour("refusing transfers", None, ixfr=REFUSED, axfr=REFUSED),
    Behaviour("refusing AXFR", None, axfr=REFUSED),
    Behaviour("cutting off", None, ixfr=CUT, axfr=CUT),
    Behaviour("stalling", None, ixfr=STALL, axfr=STALL),
    Behaviour("answering SOA from a cache", None, soa=STALE),
    Behaviour("transferring its last version", None, ixfr=STALE, axfr=STALE),
    Behaviour("expired, but still transferring", None, soa=SERVFAIL),
)


class Reply(NamedTuple):
    """`base` is the version that an IXFR's difference starts from."""

    outcome: object
    delay: float
    version: Version | None = None
    offered: int | None = None
    base: Version | None = None
    trickle: int = 0


class Primary:
    """`timer` is what it puts in the EXPIRE option: "full", "none", or "ageing" since it took its version."""

    def __init__(self, number, version, timer, is_marked, expire):
        self.name, self.ip = f"p{number}", f"192.0.2.{number + 1}"
        self.timer, self.is_marked, self._expire = timer, is_marked, expire
        self.behaviour, self.version, self._previous, self._taken_at = HEALTHY, version, version, 0.0
        self._history = {}

    def take(self, version, now):
        self._history[self.version.serial] = self._previous = self.version
        self.version, self._taken_at = version, now

    def gives_time(self):
        """Whether its word is sure to be worth a whole SOA expire."""
        if self.timer == "none" or self.behaviour.edns_error:
            return not self.is_marked
        return self.timer == "full"

    def reply(self, rtype, edns, theirs, now):
        """`theirs` is the asker's version."""
        how = self.behaviour
        outcome = how.soa if rtype == SOA else how.ixfr if rtype == IXFR else how.axfr
        if edns and how.edns_error:
            outcome = how.edns_error
        if outcome in (SILENCE, DOWN) or isinstance(outcome, int):
            return Reply(outcome, how.delay)
        version, offered = self._previous if outcome == STALE else self.version, None
        if edns and self.timer != "none" and how.soa != SERVFAIL:
            offered = self._expire if self.timer == "full" else max(0, int(self._taken_at + self._expire - now))
        outcome = ANSWER if outcome == STALE else outcome
        if rtype == SOA or (rtype == IXFR and not is_after(version.serial, theirs.serial)):
            return Reply(ANSWER, how.delay, version, offered)
        base = self._history.get(theirs.serial) if rtype == IXFR else None
        if base and base != theirs and applied(theirs, base, version):
            base = None  # No secondary could tell that this difference is not for its copy.
        return Reply(outcome, how.delay, version, offered, base, how.trickle)


def applied(copy, base, version):
    """What the difference from `base` to `version` makes of `copy`, or None if it does not fit."""
    removed, added = base.content - version.content, version.content - base.content
    if removed <= copy.content and not added & copy.content:
        return Version(version.serial, copy.content - removed | added)
    return None
