import pytest

from tests.soak.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_daemon_comes_through(name, tmp_path):
    assert SCENARIOS[name](tmp_path, full=False)
