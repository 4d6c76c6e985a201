"""Each target on its seeds, on past findings, and on seeded mutations."""

import random
from pathlib import Path

import pytest

from tests.fuzz import TARGETS
from tests.fuzz.base import open_target
from tests.fuzz.lines import modules_in

FINDINGS = Path(__file__).parent / "findings"


def mutated(rng, seeds):
    data = bytearray(rng.choice(seeds))
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.choice(seeds)
        start = rng.randrange(len(other))
        replacement = rng.choice([rng.randbytes(1), b"\0", b"\xff", b"", other[start : start + rng.randint(1, 20)]])
        data[at : at + rng.choice([0, 1, 1, len(replacement)])] = replacement
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_no_input_shows_a_fault(name, tmp_path):
    rng = random.Random(name)
    with open_target(name, tmp_path) as target:
        inputs = {f"seed {number}": seed for number, seed in enumerate(target.seeds)}
        assert inputs and modules_in(target.reads)
        inputs |= {path.name: path.read_bytes() for path in sorted(FINDINGS.glob(f"{name}/*"))}
        inputs |= {f"mutation {number}": mutated(rng, target.seeds) for number in range(target.mutations)}
        for label, data in inputs.items():
            try:
                target.try_input(data)
            except Exception as error:
                error.add_note(f"{label}: {data!r}")
                raise
