import pytest

from secondaryd.net.acl import Acl, Rule
from secondaryd.net.address import Endpoint, parse_endpoint, parse_network


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("192.0.2.1", "192.0.2.1:53"),
        (" 192.0.2.1:5300 ", "192.0.2.1:5300"),
        ("192.0.2.1@5300", "192.0.2.1:5300"),
        ("192.0.2.1#5300", "192.0.2.1:5300"),
        ("2001:DB8:0::1", "[2001:db8::1]:53"),
        ("2001:db8::1:5300", "[2001:db8::1:5300]:53"),
        ("[2001:db8::1]", "[2001:db8::1]:53"),
        ("[2001:db8::1]:5300", "[2001:db8::1]:5300"),
        ("2001:db8::1@5300", "[2001:db8::1]:5300"),
        ("::ffff:192.0.2.1", "192.0.2.1:53"),
    ],
)
def test_addresses(text, expected):
    assert str(parse_endpoint(text)) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("192.0.2.1:", "port"),
        ("192.0.2.1:0", "port"),
        ("192.0.2.1:\u0665", "port"),
        ("192.0.2.01", "leading zeros"),
        ("192.0.2", "not an IP address"),
        ("localhost:53", "127.0.0.1"),
        (":53", "0.0.0.0"),
        ("::1:65000", r"\[2001:db8::1\]:53"),
    ],
)
def test_bad_addresses(text, words):
    with pytest.raises(ValueError, match=words):
        parse_endpoint(text)


def test_a_wildcard_overlaps_only_its_own_family_and_port():
    wildcard = Endpoint("0.0.0.0", 53)
    assert wildcard.overlaps(Endpoint("127.0.0.1", 53))
    assert not wildcard.overlaps(Endpoint("::", 53)) and not wildcard.overlaps(Endpoint("127.0.0.1", 54))


def test_any_rule_is_enough_but_all_of_a_rule_must_hold():
    acl = Acl((Rule(parse_network("192.0.2.0/24"), b"\1k\0"), Rule(client_name="ns"), Rule(parse_network("fe80::/64"))))
    assert acl.allows("::ffff:192.0.2.1", b"\1K\0") and acl.allows("::1", None, ["NS."]) and acl.allows("fe80::1%lo")
    assert not acl.allows("192.0.2.1") and not acl.allows("192.0.3.1", b"\1k\0") and not acl.allows("::1", None, ["n"])
    assert not Acl().allows("127.0.0.1")
