"""The filter for private addresses."""

import pytest

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import RRSIG
from secondaryd.wire.ede import EDE_BLOCKED
from secondaryd.wire.name import ROOT
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ZONE, wire

EVERYTHING = {ROOT: (UpstreamServer(HOST),)}


@pytest.mark.parametrize(
    "data",
    [
        *(
            f"A {address}"
            for address in ("10.1.1.1", "172.31.0.1", "192.168.0.1", "127.0.0.1", "0.0.0.0", "169.254.1.1")
        ),
        *(f"AAAA {address}" for address in ("::1", "::", "fd00::1", "fe80::1", "::ffff:10.0.0.1")),
        "HTTPS 1 . alpn=h2 ipv4hint=192.0.2.1,10.0.0.1",
        "SVCB 1 target ipv6hint=fd00::1",
    ],
)
async def test_a_private_address_is_left_out_only_on_request(autojump_clock, world, data):
    await world.serve(f"www {data}")
    for filtered in False, True:
        result = await world.resolver(forwarders=EVERYTHING, filter_private=filtered).ask(f"www {data.split()[0]}")
        assert (result.rcode, len(result.answer)) == (0, not filtered)


async def test_public_addresses_stay_and_are_no_longer_called_secure(autojump_clock, world):
    signer = Signer(ZONE)
    await world.serve("mixed A 10.0.0.1; mixed A 192.0.2.1; public A 172.32.0.1", signer=signer)
    resolver = world.resolver(signer.ds, forwarders=EVERYTHING, filter_private=True)
    result = await resolver.ask("mixed A")
    assert (await resolver.says("mixed A"), result.secure, result.error[0]) == ("192.0.2.1", False, EDE_BLOCKED)
    assert RRSIG not in [record.rtype for record in result.answer]
    assert (await resolver.ask("public A")).secure


@pytest.mark.parametrize(
    "settings", [{"private_names": frozenset([wire("in")])}, {"stubs": {wire("in"): EVERYTHING[ROOT]}}]
)
async def test_private_names_keep_theirs_but_not_through_a_public_alias(autojump_clock, world, settings):
    await world.serve("www.in A 10.0.0.1; alias CNAME www.in")
    resolver = world.resolver(forwarders=EVERYTHING, filter_private=True, **settings)
    assert [await resolver.says(one) for one in ("www.in A", "alias A")] == ["10.0.0.1", "NODATA"]
