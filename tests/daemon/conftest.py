import pytest

from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "example.test."


@pytest.fixture
def zone_file(tmp_path):
    return write_zone(tmp_path / "zone", apex(ZONE) + "www A 192.0.2.1\n")


@pytest.fixture
def daemon(tmp_path, zone_file):
    """Not yet started, so that a test can add settings."""
    server = Secondaryd(tmp_path / "ours", [Zone(ZONE, zone_file)])
    yield server
    server.stop(kill=True)
    assert "internal error" not in server.log()
    assert "Traceback" not in server.log()
