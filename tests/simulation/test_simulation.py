import ast
import inspect
import re

import pytest

from tests.simulation import bare, faults, stack
from tests.simulation.faults import FAULTS, first_catch
from tests.simulation.runs import require_none


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_that_is_put_back_is_caught(name):
    failure = first_catch(name)
    assert failure
    assert f"--first {failure.seed} --runs 1" in str(failure)
    assert ("starts" if FAULTS[name].harness == "fleet" else "is asked") in str(failure)
    require_none(FAULTS[name].harness, [failure.seed])


@pytest.mark.parametrize("harness", [bare, stack], ids=["machine", "stack"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_seed_tells_the_same_story_each_time(harness, seed):
    first, second = ([repr(line) for line in harness.run(seed) if "is asked" in line] for _ in range(2))
    assert first == second != []


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_fleets_keep_every_rule(first):
    require_none("fleet", range(first, first + 25))


def test_a_sibling_that_takes_a_newer_version_just_before_it_hears_is_waited_for():
    require_none("fleet", [316])


def test_no_fault_is_planted_through_a_private_name():
    tree = ast.parse(inspect.getsource(faults))
    names = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    names += [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    assert {name for name in names if re.fullmatch(r"_[a-zA-Z]\w*", name)} == {"_replace"}
