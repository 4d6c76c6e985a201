import ctypes
import os
import subprocess

import pytest

from tests.guides.network import Network
from tests.guides.reader import Reader
from tests.harness.interfaces import needs_namespace
from tests.harness.needs import find, needs

CLONE_NEWNET = 0x40000000


@pytest.fixture
def own_loopback():
    """The guides use fixed ports, such as 53. So each test, with all that it starts, gets a namespace of its own."""
    needs_namespace()
    needs("ip")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as shared:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        yield
        assert libc.setns(shared.fileno(), CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())


@pytest.fixture
def network(own_loopback):
    network = Network()
    # BIND listens only on addresses that an interface has.
    commands = ["link set lo up", *(f"address add {machine.host}/32 dev lo" for machine in network.values())]
    subprocess.run([find("ip"), "-batch", "-"], input="\n".join(commands) + "\n", text=True, check=True)
    yield network
    network.close()


@pytest.fixture
def open_guide(network):
    return lambda name: Reader(name, network)
