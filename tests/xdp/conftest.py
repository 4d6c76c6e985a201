import os

import pytest

from secondaryd.wire.build import COMPILED
from secondaryd.xdp import requirements
from secondaryd.xdp.errors import NotPrivileged, XdpUnavailable
from tests.harness.needs import needs
from tests.harness.veth import veth_pair


@pytest.fixture(autouse=True)
def compiled():
    if not COMPILED:
        pytest.skip("there is no XDP uncompiled")


@pytest.fixture
def far(request):
    """The far end of a new veth pair. An indirect parameter gives its number of queues."""
    needs("ip")
    try:
        requirements.rehearse(checks_route=False)
    except XdpUnavailable as error:
        if os.environ.get("SECONDARYD_REQUIRE_SERVERS") and not isinstance(error, NotPrivileged):
            raise
        pytest.skip(f"needs XDP: {error}")
    with veth_pair(getattr(request, "param", 1)) as end:
        yield end
