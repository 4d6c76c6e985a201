"""What the two ways of playing a scenario share: the primaries, the referee and the trace."""

from tests.simulation.rules import Referee
from tests.simulation.scenario import Scenario


class Failure(AssertionError):
    """`rule` is the one that was broken, or None if the code raised an exception."""

    def __init__(self, harness, cause):
        lines = [f"{at:9.3f}  {' '.join(map(str, words))}" for at, *words in harness.trace]
        again = f"python -m tests.simulation {harness.name} --first {harness.seed} --runs 1"
        super().__init__("\n".join([*lines, f"seed {harness.seed}: {cause!r}", f"To run it again: {again}"]))
        self.rule, self.seed, self.cause = getattr(cause, "rule", None), harness.seed, cause


class Harness:
    """A subclass has `now`, `is_current`, and a method for each other kind of step in `scenario`."""

    name: str

    def __init__(self, seed):
        self.seed, self.scenario = seed, Scenario(seed)
        self.rng, self.primaries, self.referee = self.scenario.rng, self.scenario.primaries, Referee(self.scenario)
        self.trace = [(0, self.scenario.timers, self.scenario.settings)]
        for one in self.primaries:
            self.trace.append((0, one.name, "has", one.version, "timer:", one.timer, "require_expire:", one.is_marked))

    def note(self, *words):
        self.trace.append((self.now, *words))

    def play(self, step):
        self.note("*", step.name, *(getattr(argument, "name", argument) for argument in step.arguments))
        getattr(self, step.name)(*step.arguments)

    def take(self, number, version):
        self.primaries[number].take(version, self.now)
        self.referee.primary_changed(self.primaries[number], self.now, in_behaviour=False)

    def behave(self, number, behaviour):
        self.primaries[number].behaviour = behaviour
        self.referee.primary_changed(self.primaries[number], self.now, in_behaviour=True)

    def ask(self, primary, rtype, edns, theirs, *, is_repeat=False):
        reply = primary.reply(rtype, edns, theirs, self.now)
        self.note("   ", primary.name, "is asked", rtype if edns else f"{rtype} without EDNS", "->", *reply[:5])
        self.referee.asked(primary, rtype, reply, self.now, is_repeat=is_repeat)
        return reply

    def see(self, copy):
        if copy is not self.referee.copy and copy != self.referee.copy:
            self.note("=", copy)
        self.referee.see(copy, self.is_current, self.now)
