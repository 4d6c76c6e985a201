"""A link-local address keeps its interface in every form."""

import pickle

import pytest

from secondaryd.net.acl import Acl, Rule
from secondaryd.net.address import parse_endpoint, parse_host, parse_network, parse_server
from secondaryd.net.hosts import host_of, is_same_host, pack_ip, reaches_listener, socket_address, unpack_ip
from secondaryd.net.prefixes import Prefixes, pack_networks


@pytest.mark.parametrize("host", ["192.0.2.1", "2001:db8::1", "fe80::1", "fe80::1%lo"])
def test_a_host_survives_each_form(host):
    assert unpack_ip(pack_ip(host)) == host_of(socket_address(host, 53)) == parse_host(host) == host


def test_an_interface_is_known_by_name_or_number_and_only_on_a_link_local_address():
    assert socket_address("fe80::1%1", 53) == socket_address("fe80::1%lo", 53) == ("fe80::1", 53, 0, 1)
    assert [is_same_host(host, "fe80::1%lo") for host in ("fe80::1%1", "fe80::1", "fe80::1%eth9")] == [1, 1, 0]
    assert parse_host("2001:db8::1%lo") == "2001:db8::1"
    with pytest.raises(OSError, match="there is no interface eth9"):
        socket_address("fe80::1%eth9", 53)


@pytest.mark.parametrize(
    ("rule", "client", "matches"),
    [
        ("fe80::/10", "fe80::1%lo", True),
        ("fe80::1%lo", "fe80::1%lo", True),
        ("fe80::%1/64", "fe80::1%lo", True),
        ("fe80::1%lo", "fe80::2%lo", False),
        ("fe80::1%lo", "fe80::1", False),
        ("fe80::1%lo", "fe80::1%eth9", False),
        ("fe80::%eth9/64", "fe80::1%lo", False),
        ("fe80::1%eth9", "fe80::1%eth8", False),
        ("0.0.0.0/0", "fe80::1%lo", False),
    ],
)
def test_a_rule_with_an_interface_matches_only_on_that_link(rule, client, matches):
    network = pickle.loads(pickle.dumps(parse_network(rule)))  # As it reaches the resolver's process.
    assert Acl((Rule(network),)).allows(client) == matches
    assert Prefixes(pack_networks([network])).contains(pack_ip(client)) == matches


@pytest.mark.parametrize(
    ("address", "listener", "reaches"),
    [
        ("192.0.2.1:53", "192.0.2.1:53", True),
        ("127.0.0.1:53", "0.0.0.0:53", True),
        ("127.0.0.1:54", "0.0.0.0:53", False),
        ("127.0.0.1:53", "[::]:53", False),
        ("127.0.0.2:53", "127.0.0.1:53", False),
        ("localhost:53", "0.0.0.0:53", False),
    ],
)
def test_which_addresses_are_our_own(address, listener, reaches):
    assert reaches_listener(parse_server(address), [parse_endpoint(listener)]) == reaches
