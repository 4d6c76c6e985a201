"""Many runs of the simulation."""

from tests.simulation import bare, stack
from tests.simulation.fleet import play
from tests.simulation.harness import Failure

HARNESSES = {"machine": bare.run, "stack": stack.run, "fleet": play.run}


def failures(harness, seeds):
    for seed in seeds:
        try:
            HARNESSES[harness](seed)
        except Failure as failure:
            yield failure


def require_none(harness, seeds):
    for failure in failures(harness, seeds):
        raise failure
    return f"{len(seeds):,} runs kept every rule"


def refresh_machine(_folder, full):
    return require_none("machine", range(100_000 if full else 2000))


def refresh_stack(_folder, full):
    return require_none("stack", range(1500 if full else 60))


def fleets(_folder, full):
    return require_none("fleet", range(10_000 if full else 20))
