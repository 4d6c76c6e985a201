import pytest

from tests.fanout.rig import Rig


@pytest.fixture
async def rig(tmp_path, nursery, monkeypatch):
    return Rig(tmp_path, nursery, monkeypatch)
