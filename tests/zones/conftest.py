import pytest

from tests.simulation.world import open_world


@pytest.fixture
async def world(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world:
        yield world
