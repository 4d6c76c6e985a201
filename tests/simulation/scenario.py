"""Turns a seed into a story: what the primaries, the operator and fate do to one zone, and when."""

import itertools
import random
from typing import NamedTuple

from tests.simulation.primaries import BEHAVIOURS, Primary, Version

EVENTFUL, QUIET = 30, 40  # Seconds in which things happen, and seconds after them in which all must come right


class Timers(NamedTuple):
    refresh: int
    retry: int
    expire: int


class Settings(NamedTuple):
    """`role` is "table", "member" (of a catalog, under `label`), "file" or "absent". No transfer uses `harmless`."""

    role: str
    primaries: tuple[int, ...]
    label: int = 0
    ixfr: bool = True
    harmless: int = 0
    file: Version | None = None

    @property
    def follows(self):
        return self.role in ("table", "member")


class Step(NamedTuple):
    """`name` is a method of `harness.Harness`."""

    at: float
    name: str
    arguments: tuple


class Scenario:
    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        self.timers = Timers(*rng.choice([(300, 4, 3000), (300, 4, 3000), (60, 8, 45), (15, 4, 30), (8, 3, 16)]))
        self._records = itertools.count(3)
        self._newest = Version(rng.choice([1, 100, 2**32 - 2, 2**31 - 2]), frozenset({1, 2}))
        self._numbers = range(rng.choice([1, 2, 2, 3, 4]))
        self.primaries = [self._primary(number) for number in self._numbers]
        self.settings = self._settings = Settings(rng.choice(["table"] * 4 + ["member"]), tuple(self._numbers))
        self.steps, self._at = [], 0.0
        for number in self._numbers:
            if rng.random() < 0.4:
                self._add(0, "behave", number, rng.choice(BEHAVIOURS))
        for _ in range(rng.randint(2, 9)):  # Half come on the heels of the one before, while its work is under way.
            self._at = self._at + self._moment() if rng.random() < 0.5 else rng.uniform(0, EVENTFUL)
            rng.choices(_HAPPENINGS, _WEIGHTS)[0](self)
        self.steps.sort(key=lambda step: step.at)
        self.end = self.steps[-1].at + QUIET

    def _primary(self, number):
        timer = self.rng.choice(["full", "full", "none", "ageing"])
        return Primary(number, self._newest, timer, self.rng.random() < 0.15, self.timers.expire)

    def _add(self, after, name, *arguments):
        self.steps.append(Step(self._at + after, name, arguments))

    def _moment(self):
        return self.rng.random() * self.rng.choice([0.01, 0.1, 0.5, 3])

    def _anyone(self):
        return self.rng.choice(self._numbers)

    def _sender(self):
        """None is a host in allow_notify."""
        return self.rng.choice([None, *self._numbers])

    def _next_version(self, jump):
        kept = [record for record in sorted(self._newest.content) if self.rng.random() < 0.7]
        content = frozenset() if self.rng.random() < 0.05 else frozenset([*kept, next(self._records)])
        self._newest = Version((self._newest.serial + jump) % 2**32, content)
        return self._newest

    def _change(self):
        """Some primaries get it late or never, and its NOTIFY may be early, lost or without a serial."""
        rng, first = self.rng, self._anyone()
        version = self._next_version(rng.choice([1] * 8 + [7, 2**30, 2**31 - 1, 0, -1, -2]))
        for number in self._numbers:
            lag = rng.choice([0, 0, 0, 2]) if number == first else rng.choice([0, 0, self._moment(), 12, None])
            if lag is not None:
                self._add(lag, "take", number, version)
        if rng.random() < 0.8:
            self._add(0.001, "notify", rng.choice([first, self._sender()]), rng.choice([version.serial] * 3 + [None]))

    def _diverge(self):
        """One primary has other content under the serial, and then a next version that some of us have in part."""
        number, (serial, content) = self._anyone(), self._newest
        other = frozenset(sorted(content)[1:]) | {next(self._records)}
        self._add(0, "take", number, Version(serial, other))
        if self.rng.random() < 0.6:
            self._newest = Version((serial + 1) % 2**32, content | other)
            self._add(after := self._moment(), "take", number, self._newest)
            self._add(after, "notify", number, self._newest.serial)

    def _misbehave(self):
        number = self._anyone()
        self._add(0, "behave", number, self.rng.choice(BEHAVIOURS))
        if self.rng.random() < 0.4:
            self._add(self.rng.uniform(0, 20), "behave", number, BEHAVIOURS[0])

    def _storm(self):
        """Of NOTIFY for nothing, for serials that nobody has, or for a zone that really changes that often."""
        rng, number, sender = self.rng, self._anyone(), self._sender()
        kind, gap = rng.choice(["empty", "false", "busy"]), rng.choice([0.05, 0.3, 0.9])
        for count in range(rng.choice([15, 40])):
            serial = (self._newest.serial + 1 + count) % 2**32 if kind == "false" else None
            if kind == "busy":
                self._add(count * gap, "take", number, self._next_version(1))
                serial = self._newest.serial
            self._add(count * gap, "notify", sender, serial)

    def _reload(self):
        rng, old = self.rng, self._settings
        some = tuple(rng.sample(self._numbers, rng.randint(1, len(self._numbers))))
        new = rng.choice(
            [
                old._replace(harmless=old.harmless + 1),
                old._replace(primaries=some),
                old._replace(ixfr=not old.ixfr),
                old._replace(role="member", label=old.label + 1),
                old._replace(role=rng.choice(["table", "member"])),
                old._replace(role="absent"),
                old._replace(role="file"),
            ]
        )
        if new.role == "file":
            new = new._replace(file=self._next_version(rng.choice([0, 1, 1])))
        self._add(0, "reload", new)
        if new.follows:
            self._settings = new
        elif rng.random() < 0.9:
            self._add(self._moment(), "reload", old)

    def _command(self):
        self._add(0, "command", self.rng.random() < 0.5)

    def _crash(self):
        self._add(0, "crash", self.rng.choice([0.1, 2, 20]))

    def _hold(self):
        self._add(0, self.rng.choice(["hold", "roll_back"]))
        self._add(self.rng.choice([self._moment(), 10]), "release")

    def _shrink(self):
        """The bare machine's store keeps the next version back. The real one keeps back those that lose records."""
        self._change()
        self._add(-0.001 if self._at > 0.001 else 0, "distrust", self._newest)
        if self.rng.random() < 0.5:
            self._add(self.rng.choice([self._moment(), 10]), "release")


_HAPPENINGS, _WEIGHTS = zip(
    (Scenario._change, 28),
    (Scenario._misbehave, 22),
    (Scenario._reload, 15),
    (Scenario._command, 12),
    (Scenario._diverge, 6),
    (Scenario._storm, 4),
    (Scenario._crash, 5),
    (Scenario._hold, 5),
    (Scenario._shrink, 4),
    strict=True,
)
