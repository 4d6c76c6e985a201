import gc
import os
from pathlib import Path

import dns.rdata
import pytest
from hypothesis import HealthCheck, settings

from secondaryd import log

dns.rdata.load_all_types()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """As in the daemon. The simulations make much garbage, and each search for it would visit every test's module."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def log_as_it_was():
    """A worker that reports a bug configures the log, which would then reach no later test's `caplog`."""
    before = log._Output.least, log._Output.render, log._Output.writer
    yield
    log._Output.least, log._Output.render, log._Output.writer = before


@pytest.fixture
def test_data():
    """A folder of public test data, which is not part of the project."""
    if not (folder := os.environ.get("SECONDARYD_TEST_DATA")):
        pytest.skip("set SECONDARYD_TEST_DATA to a folder of public test data")
    return Path(folder)
