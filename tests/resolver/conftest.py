import itertools

import pytest

from secondaryd import log
from tests.resolver.engine.world import World
from tests.resolver.rig import BY_KEY, Authority, Rig


@pytest.fixture
async def start(tmp_path, nursery):
    """Starts resolvers. The test fails if any of them logs a fault of its own."""
    numbers = itertools.count()

    async def start(settings=BY_KEY, *, signed=False, authority=None):
        if authority is None:
            authority = Authority(tmp_path / f"zone{next(numbers)}", signed=signed)
            await authority.publish()
        rig = Rig(tmp_path, authority, settings)
        await nursery.start(rig.service.run)
        return rig

    log.recent.clear()
    yield start
    assert [entry for entry in log.recent if entry.event == "internal error"] == []


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path)
    yield world
    world.close()
