"""Versions that fail their checks."""

import gc

import pytest
import trio

from tests.transfer.puppet import AXFR, Puppet, a, follow


@pytest.fixture
def no_collector():
    """In a quiet daemon the cycle collector may not run for hours."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("check", ['verify_zonemd = "required"', "verify_dnssec = true"])
async def test_a_version_that_keeps_failing_does_not_grow_the_store(autojump_clock, world, no_collector, check):
    primary = Puppet(world)
    primary.records = [a(f"host{number}") for number in range(1000)]
    node = await follow(world, primary, extra=f"{check}\nmax_retry = 10")
    await trio.sleep(30)
    size, tries = node.store.database.size(), primary.count(AXFR)
    await trio.sleep(200)
    assert node.status().state == "failed"
    assert primary.count(AXFR) >= tries + 15
    assert node.store.database.size() < 1.5 * size
