import base64
import ipaddress
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from secondaryd.config.load import load_text
from secondaryd.errors import SecondarydError
from secondaryd.migrate.clients import EVERYBODY, Clients, first_match
from secondaryd.wire.text import name_from_text as wire
from tests.config.test_load import KEY, SECRET
from tests.harness.needs import find, needs
from tests.migrate.conftest import imported

SAMPLES = Path(__file__).parent / "samples"
FILES = {"bind": SAMPLES / "bind/named.conf", "nsd": SAMPLES / "nsd/nsd.conf", "knot": SAMPLES / "knot/knot.conf"}
CHECKERS = {
    "bind": ["named-checkconf", "{}"],
    "nsd": ["nsd-checkconf", "{}"],
    "knot": ["knotc", "-c", "{}", "conf-check"],
}
SECONDARY = 'zone "a" { type slave; masters { 192.0.2.1; }; %s };'


def accepted_by(server, path):
    program, *arguments = CHECKERS[server]
    needs(program)
    command = [find(program), *(word.format(path) for word in arguments)]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True)
    return done.returncode == 0 or pytest.fail(done.stdout + done.stderr)


@pytest.mark.parametrize("server", FILES)
def test_the_samples_are_valid_for_their_own_servers(server):
    assert accepted_by(server, FILES[server])


@pytest.mark.parametrize("server", FILES)
def test_three_ways_to_say_the_same_thing(server):
    config, notes = imported(FILES[server])
    key, zone = config.keys["xfr"], config.zones[wire("example.com")]
    assert config.server.listen == (("127.0.0.1", 5353),)
    assert (key.algorithm, key.secret) == ("hmac-sha256", base64.b64decode(SECRET))
    assert [(one.address, one.key) for one in zone.primaries] == [
        (("192.0.2.1", 5300), key),
        (("2001:db8::1", 53), None),
    ]
    assert [(one.address, one.key) for one in zone.notify] == [(("192.0.2.9", 5300), key)]
    assert [(str(rule.network), rule.key_name) for rule in zone.allow_transfer.rules] == [
        ("192.0.2.0/25", key.name),
        ("2001:db8::/32", key.name),
    ]
    assert [str(rule.network) for rule in zone.allow_notify.rules] == ["192.0.2.8/32"]
    assert (zone.min_refresh, zone.file) == (60, None)
    assert config.zones[wire("example.net")].primaries[0].key == key
    assert config.zones[wire("example.org")].file.resolve() == (SAMPLES / "example.org.zone").resolve()
    assert SECRET not in notes


def test_what_is_particular_to_bind():
    config, notes = imported(FILES["bind"])
    assert config.zones[wire("catalog.invalid")].catalog and not config.zones[wire("example.net")].ixfr
    assert (config.limits.transfers_in, config.rate_limit.responses_per_second) == (20, 50)
    assert [line.partition("named.conf:")[2] for line in notes.splitlines()] == [
        "11: left out: options recursion",
        "17: left out: any allow-query and allow-transfer in the catalog's own records; use groups for them",
        "19: left out: logging",
        '25: left out: zone "dynamic.example": it takes dynamic updates; keep BIND as its primary, and follow that',
        '26: left out: zone "forwarded.example": its type is forward',
    ]


def test_what_is_particular_to_nsd():
    config, notes = imported(FILES["nsd"])
    assert config.server.nsid == "ns2" and not config.zones[wire("example.net")].ixfr
    assert config.server.version is None and "left out: remote-control" in notes


def test_what_is_particular_to_knot():
    config, notes = imported(FILES["knot"])
    assert config.zones[wire("catalog.invalid")].groups["checked"].verify_zonemd == "required"
    assert "left out: log" in notes and "left out: zone semantic-checks" in notes


def test_knots_old_spellings_and_automatic_access(from_text):
    config, _ = from_text(
        "server:\n  automatic-acl: on\nremote:\n  - id: r\n    address: 192.0.2.1\n"
        "zone:\n  - domain: a\n    master: r\n    notify: r\n    max-zone-size: 5M\n    min-refresh-interval: 2d\n",
        "other.conf",
    )
    zone = config.zones[wire("a")]
    assert (zone.max_size, zone.min_refresh, zone.max_refresh) == (5 << 20, 172800, 172800)
    assert zone.allow_transfer.allows("192.0.2.1")


def test_zones_added_to_a_running_nsd(from_text, tmp_path):
    (tmp_path / "zone.list").write_text("# NSD zone list\nadd a.example p\ndel b.example p\n")
    text = "server:\n zonelistfile: zone.list\n do-ip6: no\npattern:\n name: p\n request-xfr: 192.0.2.1 NOKEY\n"
    config, _ = from_text(text, "nsd.conf")
    assert list(config.zones) == [wire("a.example")] and config.server.listen == (("0.0.0.0", 53),)


def test_an_inside_view_is_not_made_public(from_text):
    inside, outside = SECONDARY % "", SECONDARY.replace("a", "b", 1) % ""
    text = f"view in {{ match-clients {{ 10/8; }}; {inside} }};\nview out {{ {outside} }};"
    config, notes = from_text(text)
    assert list(config.zones) == [wire("b")] and 'left out: view "in"' in notes
    assert [config.zones[wire("b")].allow_query.allows(host) for host in ("10.0.0.1", "192.0.2.1")] == [False, True]
    ((name, zone),) = from_text(text, views=["in"])[0].zones.items()
    assert (name, [str(rule.network) for rule in zone.allow_query.rules]) == (wire("a"), ["10.0.0.0/8"])


@pytest.mark.parametrize(
    ("clause", "rules", "note"),
    [
        ("", [], "nobody may transfer"),
        ("allow-transfer { !localnets; any; };", [], "narrower"),
        ("allow-transfer { localnets; 192.0.2.7; };", ["192.0.2.7/32"], "narrower"),
        ("allow-transfer { unheard-of; };", [], 'there is no acl "unheard-of"'),
    ],
)
def test_what_cannot_be_carried_over_never_opens_transfers(from_text, clause, rules, note):
    config, notes = from_text(SECONDARY % clause)
    assert [str(rule.network) for rule in config.zones[wire("a")].allow_transfer.rules] == rules and note in notes


def test_transfer_over_tls(from_text, tmp_path):
    (tmp_path / "ca.pem").touch()
    config, _ = from_text(
        'tls t { ca-file "ca.pem"; remote-hostname "ns.example"; };'
        'zone "a" { type secondary; primaries { 192.0.2.1 tls t; }; transfer-source 192.0.2.5; };'
    )
    (one,) = config.zones[wire("a")].primaries
    assert (one.address.port, one.tls_name, one.tls_ca, one.source) == (
        853,
        "ns.example",
        tmp_path / "ca.pem",
        "192.0.2.5",
    )


def test_includes_are_found_in_a_copied_folder_or_else_noted(from_text, tmp_path):
    (tmp_path / "named.conf.local").write_text(SECONDARY % "")
    config, notes = from_text('include "/no/such/folder/named.conf.local";\ninclude "gone.conf";')
    assert list(config.zones) == [wire("a")] and "named.conf:2: left out: include gone.conf" in notes


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ('include "named.conf";', "named.conf", "includes itself"),
        ("options {\n port 53\n};", "named.conf", "named.conf:3: a semicolon is missing"),
        ("server:\n  listen 53\n", "knot.conf", "knot.conf:2: expected"),
        ("port: 53\n", "nsd.conf", "nsd.conf:1: this setting is in no section"),
        ("\n\x1b[1mkey\x1b[0m k { };", "named.conf", "named.conf:2: a terminal's colour code"),
        ("hello", "x.conf", "cannot tell whose"),
    ],
)
def test_broken_files(from_text, text, name, words):
    with pytest.raises(SecondarydError, match=words):
        from_text(text, name)


NETWORKS = st.builds(
    lambda host, bits: ipaddress.ip_network((host, bits), False), st.integers(0, 15), st.integers(28, 32)
)
KEYS = st.sampled_from([None, "xfr"])


@given(st.lists(st.tuples(st.booleans(), NETWORKS, KEYS), max_size=5))
def test_our_rules_allow_what_the_first_match_would(entries):
    rules, exact = first_match(
        (allows, Clients.at(str(network)) & (Clients.with_key(key) if key else EVERYBODY))
        for allows, network, key in entries
    ).rules()
    config = load_text(f'{KEY}[zones.a]\nprimaries = "::1"\nallow_transfer = {rules}', Path("config.toml"))
    for address in map(ipaddress.ip_address, range(17)):
        for used in None, "xfr":
            theirs = next((allows for allows, net, key in entries if address in net and key in (None, used)), False)
            ours = config.zones[wire("a")].allow_transfer.allows(str(address), used and wire(used))
            assert ours == theirs or (not exact and not ours)
