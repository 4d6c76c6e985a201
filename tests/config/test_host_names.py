"""Where a host name may stand, and where it is a mistake."""

import pytest

REMOTES = 'remotes.hidden.address = "Primary"\nremotes."ns1.example.net".address = "192.0.2.1"\n'


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("hidden", "primary:53"),
        ("ns1.example.net", "192.0.2.1:53"),
        ("ns2.example.net.", "ns2.example.net.:53"),
        ("NS.Customer.test@5300", "ns.customer.test:5300"),
        ("dist-0:5300", "dist-0:5300"),
        ("localhost", "localhost:53"),
    ],
)
def test_a_list_takes_host_names(loaded, text, address):
    [zone] = loaded(f'{REMOTES}zones.a.primaries = ["{text}"]').zones.values()
    assert str(zone.primaries[0].address) == address


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('zones.a.primaries = ["other"]', 'unknown remote "other"'),
        ('zones.a.primaries = ["hidden:5300"]', 'did you mean "hidden"? For a host name, end it with a dot'),
        ('zones.a.primaries = ["ns1.exmaple.net"]', 'did you mean "ns1.example.net"?'),
        ('zones.a.primaries = ["192.0.2.l"]', "not a remote, an IP address or a host name"),
        ('zones.a.primaries = ["192.0.2"]', "not an IP address"),
        ('zones.a.primaries = ["a.test:0"]', "the port must be"),
        ('resolver.forward."." = ["hidden"]', "the resolver's servers are not looked up"),
        ('server.listen = ["ns.example.org"]', "host names are not looked up here"),
    ],
)
def test_a_slip_is_no_lookup(problems, text, words):
    assert any(words in line for line in problems(REMOTES + text))
