"""What each server's configuration can say that is easy to misread, or to drop without a word."""

import pytest

from secondaryd.errors import SecondarydError
from secondaryd.migrate.convert import convert
from secondaryd.wire.text import name_from_text as wire
from tests.config.test_load import SECRET

BIND_ZONE = 'zone "%s" { type slave; masters { 192.0.2.%d; }; };'
NSD_ZONE = "zone:\n name: a\n request-xfr: 192.0.2.1 NOKEY\n"
KNOT_REMOTE = "remote:\n  - id: r\n    address: 192.0.2.1\n"
KNOT_ZONE = "zone:\n  - domain: a\n    master: r\n"
NSD_MUTUAL_TLS = """server:
 ip-address: 127.0.0.1@8853
 tls-auth-port: 8853
 tls-service-pem: pem
 tls-service-key: pem
 tls-cert-bundle: pem
 %s
tls-auth: name: peer auth-domain-name: ns.example client-cert: pem client-key: pem
"""


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "pem").touch()
    (tmp_path / "a.zone").touch()


def hosts(remotes):
    return [one.address.host for one in remotes]


def networks(acl):
    return [str(rule.network) for rule in acl.rules]


def test_several_views_are_taken_in_order(from_text):
    text = (
        f"view one {{ allow-transfer {{ any; }}; {BIND_ZONE % ('a', 1)} }};\n"
        f"view two {{ {BIND_ZONE % ('a', 2)} {BIND_ZONE % ('b', 2)} }};"
    )
    config, notes = from_text(text, views=["one", "two"])
    a, b = config.zones[wire("a")], config.zones[wire("b")]
    assert (hosts(a.primaries), bool(a.allow_transfer)) == (["192.0.2.1"], True)
    assert (hosts(b.primaries), bool(b.allow_transfer)) == (["192.0.2.2"], False)
    assert 'named.conf:2: left out: zone "a": another of that name came first' in notes


def test_the_public_view_is_found_through_an_acl_and_shares_a_zone(from_text, tmp_path):
    config, notes = from_text(
        "acl world { !10/8; 0.0.0.0/0; };"
        f"view recursive {{ match-recursive-only yes; {BIND_ZONE % ('a', 1)} {BIND_ZONE % ('private', 1)} }};"
        'view public { match-clients { world; }; zone "a" { in-view recursive; }; };'
    )
    assert {name: hosts(zone.primaries) for name, zone in config.zones.items()} == {wire("a"): ["192.0.2.1"]}
    assert 'left out: view "recursive", with a, private' in notes
    assert convert(tmp_path / "named.conf").counts() == {"secondary": 1, "left out": 1}


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("named.conf", 'options { dnssec-policy default; }; zone a { type master; file "a.zone"; };', "BIND signs"),
        ("named.conf", "zone a { type slave; masters { ::1; }; inline-signing yes; };", "BIND signs"),
        ("named.conf", 'options { allow-update { ::1; }; }; zone a { type master; file "a.zone"; };', "dynamic"),
        ("named.conf", 'options { masterfile-format raw; }; zone a { type master; file "a.zone"; };', "not text"),
        ("nsd.conf", "zone:\n name: a\n zonefile: a.zone\n catalog: producer\n", "NSD generates"),
        ("knot.conf", KNOT_REMOTE + KNOT_ZONE + "    dnssec-signing: on\n", "Knot signs"),
        ("knot.conf", "acl:\n- id: u\n  action: update\nzone:\n- domain: a\n  storage: .\n  acl: u\n", "dynamic"),
    ],
)
def test_a_zone_that_we_would_serve_differently_is_left_out(from_text, name, text, why):
    config, notes = from_text(text, name)
    assert not config.zones and 'left out: zone "a"' in notes and why in notes


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("named.conf", "options { transfer-source 192.0.2.5 port 99; };" + BIND_ZONE % ("a", 1), "the port in"),
        ("named.conf", "options { allow-transfer port 99 { any; }; };" + BIND_ZONE % ("a", 1), "the port in"),
        ("named.conf", "options { allow-new-zones yes; };", "rndc addzone"),
        ("named.conf", "options { listen-on proxy plain { any; }; };", "proxy_from"),
        ("named.conf", "options { catalog-zones { zone c; }; };", "has no zone statement"),
        ("named.conf", "options { catalog-zones { zone a in-memory yes; }; };" + BIND_ZONE % ("a", 1), "in-memory"),
        ("named.conf", "options { max-journal-size unlimited; };" + BIND_ZONE % ("a", 1), "unlimited"),
        ("named.conf", "tls t { protocols { TLSv1.2; }; };", "tls protocols"),
        ("nsd.conf", NSD_ZONE + " provide-xfr: 192.0.2.2@99 NOKEY\n", "the port in provide-xfr"),
        ("nsd.conf", NSD_ZONE + " request-xfr: AXFR 192.0.2.2 NOKEY\n", "AXFR in request-xfr"),
        ("nsd.conf", "server:\n ip-address: ::1 bindtodevice=yes\n", "what follows the address"),
        ("nsd.conf", "pattern:\n name: p\n", "nsd-control addzone"),
        ("nsd.conf", "tls-auth:\n name: t\n client-key-pw: hunter2\n", "tls-auth client-key-pw"),
        ("knot.conf", KNOT_REMOTE + "    via: 192.0.2.5@99\n" + KNOT_ZONE, "the port in via"),
        ("knot.conf", KNOT_REMOTE + "    tls: on\n" + KNOT_ZONE, "set tls_ca and tls_name"),
        ("knot.conf", "template:\n  - id: default\n    global-module: mod-stats\n", "global-module mod-stats"),
        ("knot.conf", "mod-rrl:\n  - id: x\n    rate-limit: 5\n", "mod-rrl"),
    ],
)
def test_nothing_is_dropped_in_silence(from_text, name, text, note):
    notes = from_text(text, name)[1]
    assert note in notes and "hunter2" not in notes


@pytest.mark.parametrize(
    ("rest", "kept"),
    [
        ("", {"spare", "admin"}),
        ("controls { inet ::1 allow { any; } keys { Admin.; }; };", {"spare"}),
        ("controls { inet ::1 allow { any; } keys { admin; }; }; server ::1 { keys admin; };", {"spare", "admin"}),
        ("view v { allow-transfer { key rndc-key; }; };", {"spare", "admin", "rndc-key"}),
    ],
)
def test_a_key_that_only_rndc_uses_is_not_copied(from_text, tmp_path, rest, kept):
    key = f'key %s {{ algorithm hmac-sha256; secret "{SECRET}"; }};'
    (tmp_path / "rndc.key").write_text(key % "rndc-key")
    config, notes = from_text('include "rndc.key";' + key % "spare" + key % "admin" + rest)
    assert set(config.keys) == kept
    assert notes.count("only rndc uses it") == 3 - len(kept)


def test_one_bad_server_does_not_cost_the_zone(from_text):
    config, notes = from_text(
        "server 192.0.2.2 { transfer-source 192.0.2.6; }; options { transfer-source 192.0.2.5; server-id ns2; };"
        "zone a { type slave; masters { 192.0.2.1 key gone; 192.0.2.2; 192.0.2.3; }; };"
    )
    assert [one.source for one in config.zones[wire("a")].primaries] == ["192.0.2.6", "192.0.2.5"]
    assert "left out: the server 192.0.2.1" in notes and config.server.nsid == "ns2"


def test_a_catalog_and_its_members_keep_their_own_access_lists(from_text):
    config, _ = from_text(
        "options { catalog-zones { zone a; }; allow-transfer { 192.0.2.7; }; };"
        "zone a { type slave; masters { ::1; }; allow-transfer { 192.0.2.8; }; };"
    )
    catalog = config.zones[wire("a")]
    assert [networks(one.allow_transfer) for one in (catalog, catalog.groups["*"])] == [
        ["192.0.2.8/32"],
        ["192.0.2.7/32"],
    ]
    assert hosts(catalog.groups["*"].primaries) == ["::1"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("nsd.conf", NSD_MUTUAL_TLS % "tls-auth-xfr-only: yes" + NSD_ZONE + " provide-xfr: 0.0.0.0/0 NOKEY\n"),
        (
            "named.conf",
            "tls t { cert-file pem; key-file pem; ca-file pem; };"
            "options { listen-on tls t { any; }; allow-transfer transport tls { any; }; };" + BIND_ZONE % ("a", 1),
        ),
    ],
)
def test_transfers_that_needed_a_certificate_do_not_become_open(from_text, name, text):
    config, notes = from_text(text, name)
    assert not config.zones[wire("a")].allow_transfer and "transfers to any certificate" in notes


def test_nsd_over_tls(from_text, tmp_path):
    config, _ = from_text(
        NSD_MUTUAL_TLS % "username:"
        + f'key: name: k algorithm: sha512 secret: "{SECRET}"\n'
        + "zone:\n name: a\n request-xfr: 192.0.2.1 k peer\n provide-xfr: 192.0.2.9 NOKEY peer\n",
        "nsd.conf",
    )
    zone, pem = config.zones[wire("a")], tmp_path / "pem"
    (one,) = zone.primaries
    assert (one.address.port, one.tls_name, one.tls_ca, one.tls_cert) == (853, "ns.example", pem, pem)
    assert one.key.algorithm == "hmac-sha512"
    assert (config.server.listen_tls, config.server.tls_client_ca) == ((("127.0.0.1", 8853),), pem)
    assert zone.allow_transfer.allows("192.0.2.9", None, ["ns.example"]) and not zone.allow_transfer.allows("192.0.2.9")


def test_nsd_catalog_with_a_pattern_for_each_group(from_text):
    config, _ = from_text(
        "server:\n username:\n rrl-slip: 3\n"
        "pattern:\n name: plain\n request-xfr: AXFR 192.0.2.2 NOKEY\n provide-xfr: ::1 NOKEY\n max-retry-time: 9\n"
        "pattern:\n name: gold\n request-xfr: 192.0.2.3 NOKEY\n"
        + NSD_ZONE
        + " catalog: consumer\n catalog-member-pattern: plain\n",
        "nsd.conf",
    )
    catalog = config.zones[wire("a")]
    gold, plain = catalog.groups["gold"], catalog.groups["*"]
    assert (hosts(catalog.primaries), catalog.ixfr, catalog.max_retry) == (["192.0.2.1"], True, 3600)
    assert (hosts(plain.primaries), plain.ixfr, plain.max_retry) == (["192.0.2.2"], False, 9)
    assert (hosts(gold.primaries), gold.ixfr, gold.max_retry) == (["192.0.2.3"], True, 3600)
    assert plain.allow_transfer and not gold.allow_transfer and not catalog.allow_transfer
    assert (config.rate_limit.responses_per_second, config.rate_limit.slip) == (200, 3)


def test_knots_own_units_modules_and_file_names(from_text, tmp_path):
    (tmp_path / "ex-org%").write_text("$TTL 1h\n")
    config, notes = from_text(
        "server:\n  nsid: 0x6e7332\n  proxy-allowlist: 192.0.2.0-192.0.2.1\n"
        "mod-rrl:\n  - id: x\n    rate-limit: 50\n    whitelist: 10.0.0.0/8\n"
        "template:\n  - id: default\n    storage: .\n    global-module: mod-rrl/x\n"
        f"{KNOT_REMOTE}    tls: on\n    cert-hostname: ns.example\n{KNOT_ZONE}    refresh-max-interval: 1M\n"
        '  - domain: example.org\n    file: "%c[0-1]-%l[0]%l[7]%%"\n',
        "knot.conf",
    )
    zone, rate = config.zones[wire("a")], config.rate_limit
    assert (config.server.nsid, list(map(str, config.server.proxy_from))) == ("ns2", ["192.0.2.0/31"])
    assert (rate.responses_per_second, list(map(str, rate.exempt))) == (50, ["10.0.0.0/8"]) and rate.slip == 1
    assert (zone.max_refresh, zone.primaries[0].tls_name) == (30 * 86400, "ns.example")
    assert config.zones[wire("example.org")].file == tmp_path / "ex-org%"
    assert [line.split(": ")[1][:6] for line in notes.splitlines()] == ["NOTIFY"]


def test_knot_1_is_told_apart_from_bind(from_text):
    with pytest.raises(SecondarydError, match=r"old\.conf:2: this is the syntax of Knot DNS 1"):
        from_text("# comment\nzones {\n  a { xfr-in up; };\n}\n", "old.conf")
