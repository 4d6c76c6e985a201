import os
from pathlib import Path

import dns.rdata
import pytest
from hypothesis import HealthCheck, settings

dns.rdata.load_all_types()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def test_data():
    """A folder of public test data, which is not part of the project."""
    if not (folder := os.environ.get("SECONDARYD_TEST_DATA")):
        pytest.skip("set SECONDARYD_TEST_DATA to a folder of public test data")
    return Path(folder)
