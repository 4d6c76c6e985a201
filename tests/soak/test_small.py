import pytest

from tests.soak.scenarios import SCENARIOS

ONLY_IN_FULL = {"anycast"}  # It waits for real routing timers.


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in ONLY_IN_FULL])
def test_the_daemon_comes_through(name, tmp_path):
    assert SCENARIOS[name](tmp_path, full=False)
