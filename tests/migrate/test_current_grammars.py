"""What BIND 9.21, NSD 4.15 and Knot DNS 3.5 can say, and what later versions might."""

import pytest

from secondaryd.errors import SecondarydError
from secondaryd.wire.text import name_from_text as wire
from tests.content.masterfile.files import APEX
from tests.migrate.test_import_cases import KNOT_REMOTE, KNOT_ZONE, NSD_MUTUAL_TLS, NSD_ZONE, hosts, networks
from tests.migrate.test_importers import SECONDARY

A = wire("a")
OPEN_BIND = "options { allow-transfer { any; }; %s };"
OPEN_NSD = NSD_ZONE + " provide-xfr: 0.0.0.0/0 NOKEY\n"
OPEN_KNOT = f"{KNOT_REMOTE}acl:\n  - id: x\n    action: transfer\n{KNOT_ZONE}    acl: x\n"
KNOT_TLS = "server:\n  listen: ::1\n  listen-tls: ::1\n  cert-file: pem\n  key-file: pem\n  ca-file: pem\n"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "pem").touch()
    (tmp_path / "a.zone").write_text(APEX)


def rules(acl):
    return [(rule.network and str(rule.network), rule.client_name) for rule in acl.rules]


def test_a_zone_comes_before_its_template_and_that_before_the_options(from_text):
    config, notes = from_text(
        "options { allow-query { 10.1/16; }; allow-transfer { 10.1/16; }; allow-notify { 10.1/16; }; };"
        "template T { type secondary; primaries { 192.0.2.1; }; allow-query { 10.2/16; }; allow-transfer { any; }; };"
        "zone a { template t; masters { 192.0.2.3; }; allow-transfer { 10.3/16; }; };"
    )
    zone = config.zones[A]
    lists = zone.allow_notify, zone.allow_query, zone.allow_transfer
    assert list(map(networks, lists)) == [["10.1.0.0/16"], ["10.2.0.0/16"], ["10.3.0.0/16"]]
    assert hosts(zone.primaries) == ["192.0.2.3"]
    assert "template" not in notes


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("$NAME.$type.$view.$name", "ab.test.primary._default.$name"),
        ("%1%2%3-%s", "ab.-ab.test"),
        ("$label2-%x", "test-ab"),
        ("$label1-%y", "test-ab"),
        ("100%s", "100%s"),
    ],
)
def test_the_tokens_in_a_file_name(from_text, tmp_path, pattern, name):
    (tmp_path / name).write_text(APEX)
    config, _ = from_text(f'template t {{ type master; file "{pattern}"; }}; zone Ab.Test. {{ template t; }};')
    assert config.zones[wire("ab.test")].file == tmp_path / name


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("named.conf", SECONDARY % "template gone;", "is missing"),
        ("named.conf", "template t { template t; };" + SECONDARY % "template t;", "names itself"),
        ("named.conf", 'template t { include "gone"; };' + SECONDARY % "template t;", "file that is missing"),
        ("named.conf", "template t { dnssec-policy default; };" + SECONDARY % "template t;", "BIND signs it"),
        ("named.conf", 'zone a { type primary; file "a.zone"; database "ldap x"; };', "from a database"),
        ("named.conf", SECONDARY % "allow-query transport tls { any; };", "transport in allow-query"),
        ("knot.conf", "zone:\n  - domain: a\n    storage: .\n    zone-db-input: 1\n", "not read it from its file"),
        ("knot.conf", "zone:\n  - domain: a\n    storage: .\n    zonefile-load: none\n", "not read it from its file"),
        ("knot.conf", "zone:\n  - domain: a\n    storage: .\n    zonefile-skip: TXT\n", "zonefile-skip"),
        ("knot.conf", OPEN_KNOT + "    include-from: b.a\n", "generates it"),
        ("knot.conf", OPEN_KNOT + "    module: mod-queryacl/q\nmod-queryacl:\n  - id: q\n    via: x\n", "via in its"),
    ],
)
def test_zones_that_are_left_out(from_text, name, text, why):
    config, notes = from_text(text, name)
    assert not config.zones
    assert why in notes


@pytest.mark.parametrize(
    ("name", "text", "is_closed"),
    [
        ("named.conf", OPEN_BIND % "allow-query-via { none; };" + SECONDARY % "", True),
        ("named.conf", OPEN_BIND % 'include "gone";' + SECONDARY % "", True),
        ("named.conf", 'include "gone.options";' + SECONDARY % "allow-transfer { any; };", True),
        ("named.conf", OPEN_BIND % "" + "view v { match-transport tls; %s };" % (SECONDARY % ""), True),
        ("named.conf", OPEN_BIND % "" + "template t { deny-query { any; }; };" + SECONDARY % "template t;", True),
        ("named.conf", OPEN_BIND % "" + SECONDARY % 'plugin query "gate.so";', True),
        ("named.conf", OPEN_BIND % "" + 'plugin query "/lib/filter-aaaa.so" { };' + SECONDARY % "", False),
        ("named.conf", OPEN_BIND % 'include "/gone/back-ends/bind.config";' + SECONDARY % "", False),
        ("named.conf", OPEN_BIND % "allow-recursion { none; }; new-timer 5;" + SECONDARY % "", False),
        ("nsd.conf", OPEN_NSD + " deny-query: 10.0.0.0/8\n", True),
        ("nsd.conf", OPEN_NSD + ' include: "gone"\n', True),
        ("nsd.conf", OPEN_NSD + 'include: "gone"\nzonestats: x\n', True),
        ("nsd.conf", "server:\n tls-auth-query-only: yes\n" + OPEN_NSD, True),
        ("nsd.conf", ' include: "gone"\nserver:\n refuse-any: yes\n' + OPEN_NSD + 'include: "gone"\n', False),
        ("knot.conf", OPEN_KNOT + "    query-acl: x\n", True),
        ("knot.conf", OPEN_KNOT + "    module: mod-gate/x\n", True),
        ("knot.conf", OPEN_KNOT + "template:\n  - id: default\n    global-module: mod-gate\n", True),
        ("knot.conf", OPEN_KNOT + "    module: mod-dnsproxy/p\nmod-dnsproxy:\n  - id: p\n    fallback: off\n", True),
        ("knot.conf", OPEN_KNOT + "    module: mod-stats\n    provide-ixfr: off\n", False),
    ],
)
def test_what_may_limit_access_and_is_not_understood_closes_the_zone(from_text, name, text, is_closed):
    config, notes = from_text(text, name)
    zone = config.zones[A]
    may_query = zone.allow_query is None or zone.allow_query.allows("192.0.2.9")
    assert [may_query, zone.allow_transfer.allows("192.0.2.9")] == [not is_closed] * 2
    assert ("closed to queries and transfers" in notes) == is_closed


def test_it_closes_the_members_of_a_catalog_too(from_text):
    config, _ = from_text(OPEN_BIND % "catalog-zones { zone a; }; deny-query { any; };" + SECONDARY % "")
    members = config.zones[A].groups.get("*", config.zones[A])
    assert networks(members.allow_query) == networks(members.allow_transfer) == []


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("named.conf", SECONDARY % "allow-transfer transport quic { any; };", "transport quic"),
        ("named.conf", SECONDARY % "allow-transfer during night { any; };", "during in allow-transfer"),
        ("named.conf", SECONDARY % "allow-transfer { 10/8; !{ 10/8; }; };", "versions of BIND differ"),
        ("nsd.conf", "server:\n tls-auth-xfr-only: yes\n" + OPEN_NSD, "any certificate"),
        ("knot.conf", OPEN_KNOT.replace("action:", "hours: 9-17\n    action:"), "hours, which is not understood"),
        ("knot.conf", KNOT_TLS + OPEN_KNOT.replace("action:", "cert-key: AAAA\n    action:"), "cert-key"),
        ("knot.conf", OPEN_KNOT.replace("action:", "address: /run/knot.sock\n    action:"), ""),
    ],
)
def test_nobody_may_transfer(from_text, name, text, note):
    config, notes = from_text(text, name)
    assert not config.zones[A].allow_transfer
    assert note in notes


@pytest.mark.parametrize(
    ("acls", "expected", "is_tls_only", "note"),
    [
        (["protocol: [tls, quic]"], [("10.0.0.0/32", None)], True, ""),
        (["protocol: tcp"], [("10.0.0.0/32", None)], False, "may now use TLS"),
        (["protocol: udp"], [], False, ""),
        (["comment: any", "protocol: tls"], [("10.0.0.0/32", None)], False, "narrower"),
        (["comment: any", "cert-hostname: B.test"], [("10.0.0.0/32", None), ("10.0.1.0/32", "b.test")], False, ""),
    ],
)
def test_knots_protocols_and_certificates(from_text, tmp_path, acls, expected, is_tls_only, note):
    text = f"{KNOT_TLS}{KNOT_REMOTE}{KNOT_ZONE}    acl: {[*range(len(acls))]}\nacl:\n"
    text += "".join(
        f"  - id: {n}\n    address: 10.0.{n}.0\n    action: transfer\n    {one}\n" for n, one in enumerate(acls)
    )
    config, notes = from_text(text, "knot.conf")
    assert (rules(config.zones[A].allow_transfer), config.zones[A].transfer_tls_only) == (expected, is_tls_only)
    assert note in notes
    assert config.server.tls_client_ca == tmp_path / "pem"


def test_a_remote_that_knot_reaches_over_tls_may_transfer_only_over_tls(from_text, tmp_path):
    text = f"{KNOT_TLS}  automatic-acl: on\n{KNOT_REMOTE}    tls: on\n{KNOT_ZONE}    notify: r\n"
    zone = from_text(text, "knot.conf")[0].zones[A]
    assert (networks(zone.allow_transfer), zone.transfer_tls_only) == (["192.0.2.1/32"], True)
    assert zone.primaries[0].tls_ca == zone.primaries[0].tls_cert == tmp_path / "pem"


def test_knots_quic(from_text, tmp_path):
    remote = f"{KNOT_REMOTE}    quic: on\n    cert-hostname: ns.test\n"
    text = f"{KNOT_TLS.replace('-tls', '-quic')}  automatic-acl: on\n{remote}{KNOT_ZONE}    notify: r\n"
    config, notes = from_text(text, "knot.conf")
    zone = config.zones[A]
    (primary,) = zone.primaries
    assert (config.server.listen_quic, config.server.tls_cert) == ((("::1", 853),), tmp_path / "pem")
    assert (primary.quic, primary.tls, primary.address.port, primary.tls_name) == (True, False, 853, "ns.test")
    assert (rules(zone.allow_transfer), zone.transfer_tls_only) == ([("192.0.2.1/32", "ns.test")], True)
    assert "left out" not in notes


@pytest.mark.parametrize(
    ("pattern", "left"),
    [("zone", "b"), ('"[!r]*"', "b"), ("@(zone|log)", "b"), ("!(remote|zone)", "ab"), ("acl", "ab")],
)
def test_knots_clear(from_text, pattern, left):
    text = f"{KNOT_REMOTE}{KNOT_ZONE}clear: {pattern}\n{KNOT_ZONE.replace(': a', ': b')}"
    assert list(from_text(text, "knot.conf")[0].zones) == list(map(wire, left))


def test_a_clear_that_is_not_understood_is_an_error(from_text):
    with pytest.raises(SecondarydError, match="conf:2: this pattern"):
        from_text("zone:\nclear: z+(o)ne\n", "knot.conf")


def test_knots_dry_run_limits_no_rate_and_its_pinning_is_kept(from_text):
    text = "mod-rrl:\n  - id: r\n    rate-limit: 5\n    dry-run: on\n"
    text += f"template:\n  - id: default\n    global-module: mod-rrl/r\n{OPEN_KNOT}    master-pin-tolerance: 10m\n"
    config, _ = from_text(text, "knot.conf")
    assert (config.rate_limit, config.zones[A].pin_primary) == (None, True)


def test_nsds_secondaries_would_lose_their_soa_query(from_text):
    assert "SOA query" in from_text(OPEN_NSD + " allow-query: 10.0.0.0/8 NOKEY", "nsd.conf")[1]
    assert "SOA query" not in from_text(OPEN_NSD + " allow-query: 0.0.0.0/0 NOKEY", "nsd.conf")[1]


def test_nsds_catalog_takes_only_the_groups_that_it_lists(from_text):
    text = "".join(f"pattern:\n name: {name}\n request-xfr: 192.0.2.2 NOKEY\n" for name in ("usual", "gold", "other"))
    text += NSD_ZONE + " catalog: consumer\n catalog-member-pattern: usual\n catalog-group-pattern: gold\n"
    assert set(from_text(text, "nsd.conf")[0].zones[A].groups) == {"*", "gold"}


def test_nsds_braces_in_an_include_and_slash_in_a_file_name(from_text, tmp_path):
    (tmp_path / "one").write_text(NSD_ZONE)
    (tmp_path / "two").write_text("zone:\n name: 0/25.b\n zonefile: %s.zone\n")
    (tmp_path / "0\\04725.b.zone").write_text(APEX)
    assert len(from_text('include: "{one,two}"', "nsd.conf")[0].zones) == 2


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("knot.conf", "server:\n  listen: [0.0.0.0%eth0, ::1]\n", ["[::1]:53"]),
        ("named.conf", "options { listen-on quic q { any; }; listen-on-v6 { ::1; }; };", ["[::1]:53"]),
        ("named.conf", "options { listen-on proxy plain { any; }; listen-on-v6 { ::1; }; };", ["[::1]:53"]),
        (
            "nsd.conf",
            "server:\n proxy-protocol-port: 54\n interface: 10.0.0.1\n interface: 10.0.0.1@54\n interface: 10.0.0.2@54",
            ["10.0.0.1:53", "10.0.0.1:54"],
        ),
    ],
)
def test_no_address_answers_more_clients_than_it_did(from_text, name, text, expected):
    config, notes = from_text(text, name)
    assert list(map(str, config.server.listen)) == expected
    assert "left out" in notes


def test_a_server_that_needed_a_certificate_for_every_query_stays_closed(from_text):
    options = "options { tls-port 8853; listen-on tls t { any; }; listen-on-v6 { none; }; };"
    config, notes = from_text("tls t { cert-file pem; key-file pem; ca-file pem; };" + options + SECONDARY % "")
    assert (config.server.listen_tls, networks(config.zones[A].allow_query)) == ((("0.0.0.0", 8853),), [])
    assert "queries from any certificate" in notes


def test_the_usual_port_of_nsds_tls_gives_no_transfer_that_needed_a_certificate(from_text):
    text = (NSD_MUTUAL_TLS % "tls-auth-xfr-only: yes").replace("tls-auth-port", "tls-port") + OPEN_NSD
    assert not from_text(text, "nsd.conf")[0].zones[A].allow_transfer


@pytest.mark.parametrize(
    ("order", "rotates", "is_noted"),
    [
        (None, True, False),
        ("order none;", False, False),
        ("class IN type ANY order cyclic;", True, False),
        ('name "*.b" order random;', False, False),
        ('type MX order fixed; name "*" order random;', True, False),
        ('name "*.A." order fixed; order random;', False, False),
        ('name "www.a" order fixed; order random;', True, True),
        ("type AAAA order cyclic;", True, True),
    ],
)
def test_binds_order_of_addresses(from_text, order, rotates, is_noted):
    config, notes = from_text((f"options {{ rrset-order {{ {order} }}; }};" if order else "") + SECONDARY % "")
    assert (config.zones[A].rotate_addresses, "rrset-order" in notes) == (rotates, is_noted)


@pytest.mark.parametrize(
    ("name", "server", "zone"),
    [
        ("nsd.conf", "server:\n round-robin: yes\n", NSD_ZONE),
        ("knot.conf", "server:\n  answer-rotation: on\n", OPEN_KNOT),
    ],
)
def test_the_others_rotate_only_if_told_to(from_text, name, server, zone):
    assert [from_text(text, name)[0].zones[A].rotate_addresses for text in (zone, server + zone)] == [False, True]


def test_a_file_from_windows_is_pointed_out(from_text, tmp_path):
    (tmp_path / "a.zone").write_text(";  Database file a.dns for a zone.\n" + APEX)
    assert "from Windows DNS" in from_text('zone a { type primary; file "a.zone"; };')[1]
