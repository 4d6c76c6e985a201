"""Addresses and interface names that come and go. They exist only in the namespace that tests/isolated makes."""

import os
import subprocess
from contextlib import contextmanager

import pytest

from tests.harness.needs import find, needs


def needs_namespace():
    if not os.environ.get("SECONDARYD_TEST_NAMESPACE"):
        pytest.skip("changes the network, so it runs only under tests/isolated")


@contextmanager
def _added(kind, *arguments):
    needs_namespace()
    needs("ip")
    subprocess.run([find("ip"), *kind.split(), "add", *arguments], check=True)
    try:
        yield
    finally:
        subprocess.run([find("ip"), *kind.split(), "del", *arguments], check=True)


def on_loopback(host):
    """Tests that may run at the same time must use different addresses."""
    return _added("address", host, "dev", "lo", *["nodad"] * (":" in host))


def interface_named(name):
    """Another name for loopback, which needs no driver."""
    return _added("link property", "dev", "lo", "altname", name)
