"""`import` gives nobody more than they had, and says so wherever a meaning changes."""

import pytest

from secondaryd.config.values import TB
from secondaryd.content.masterfile.read import read_zone
from secondaryd.wire.text import name_from_text as wire
from tests.config.test_load import SECRET
from tests.content.masterfile.files import APEX
from tests.migrate.test_import_cases import KNOT_REMOTE, KNOT_ZONE, NSD_MUTUAL_TLS, NSD_ZONE, hosts, networks
from tests.migrate.test_importers import SECONDARY

A = wire("a")
KEY = f'key k {{ algorithm hmac-sha256; secret "{SECRET}"; }};'
OTHER_KEY = KEY.replace(SECRET, "A" * 44)


@pytest.mark.parametrize(
    ("name", "text", "expected", "note"),
    [
        ("named.conf", SECONDARY % "allow-transfer { 192.0.2.8; none; 192.0.2.9; };", ["192.0.2.8/32"], ""),
        ("named.conf", SECONDARY % "allow-transfer { { none; }; 192.0.2.9; };", ["192.0.2.9/32"], ""),
        ("named.conf", SECONDARY % "allow-transfer { 192.0.2.8; 10/8; !{ 192.0.2.8; }; };", ["10.0.0.0/8"], ""),
        ("named.conf", SECONDARY % "allow-transfer { ::ffff:192.0.2.9; };", [], ""),
        ("named.conf", SECONDARY % "allow-transfer { fe80::1%eth0; };", [], "with an interface"),
        ("named.conf", SECONDARY % "allow-transfer port 99 { any; };", [], "the port in it"),
        ("named.conf", 'acl x { include "gone"; any; };' + SECONDARY % "allow-transfer { x; };", [], "is missing"),
        ("nsd.conf", NSD_ZONE + " provide-xfr: 192.0.2.2@99 NOKEY", [], "the port in provide-xfr"),
        ("nsd.conf", NSD_ZONE + " provide-xfr: 192.0.2.2&0.0.0.255 NOKEY", [], "not that of a prefix"),
        ("nsd.conf", NSD_ZONE + " provide-xfr: 2001:db8::&ffff:ffff:: NOKEY", ["2001:db8::/32"], ""),
        ("nsd.conf", NSD_MUTUAL_TLS % "" + NSD_ZONE + " provide-xfr: ::/0 NOKEY", [], "any certificate"),
    ],
)
def test_who_may_transfer(from_text, tmp_path, name, text, expected, note):
    (tmp_path / "pem").touch()
    config, notes = from_text(text, name)
    assert networks(config.zones[A].allow_transfer) == expected and note in notes


def test_a_key_of_the_same_name_in_another_view_gains_nothing(from_text):
    zone = SECONDARY % "allow-transfer { key k; };"
    text = f"view one {{ match-recursive-only yes; {KEY} }}; view two {{ {OTHER_KEY} {zone} }};"
    config, notes = from_text(text, views=["one", "two"])
    assert not config.zones[A].allow_transfer and "another of that name came first" in notes


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("named.conf", SECONDARY % "allow-query-on { 127.0.0.1; };", "allow-query-on"),
        ("named.conf", SECONDARY % "allow-query { unheard-of; };", "there is no acl"),
        ("named.conf", SECONDARY % 'include "gone";', "a file that is missing"),
        ("nsd.conf", NSD_ZONE + " allow-query: ::/0 NOKEY\n allow-query: eth0 BLOCKED", "eth0"),
        (
            "knot.conf",
            "server:\n  listen: 0.0.0.0\nmod-queryacl:\n  - id: q\n    interface: 127.0.0.1\n"
            f"{KNOT_REMOTE}{KNOT_ZONE}    module: mod-queryacl/q\n",
            "mod-queryacl",
        ),
    ],
)
def test_a_zone_whose_limits_on_queries_cannot_be_kept_is_left_out(from_text, name, text, why):
    config, notes = from_text(text, name)
    assert not config.zones and 'left out: zone "a"' in notes and why in notes


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "named.conf",
            "options { listen-on { 192.0.2.2; 192.0.2.3; }; listen-on-v6 { ::; }; };",
            ["192.0.2.2", "192.0.2.3"],
        ),
        ("named.conf", "options { listen-on { none; }; listen-on-v6 { none; }; };" + SECONDARY % "", []),
        ("nsd.conf", "server:\n do-ip6: no\n ip-address: ::1\n ip-address: 192.0.2.2", ["192.0.2.2"]),
        ("knot.conf", KNOT_REMOTE + KNOT_ZONE, []),
    ],
)
def test_where_we_listen(from_text, name, text, expected):
    assert [address.host for address in from_text(text, name)[0].server.listen] == expected


@pytest.mark.parametrize("empty", ['""', "[]"])
def test_an_empty_value_undoes_knots_template(from_text, empty):
    template = "template:\n  - id: default\n    master: r\n    notify: r\n    acl: x\n"
    acl = "acl:\n  - id: x\n    action: transfer\n"
    zone = from_text(
        f"{KNOT_REMOTE}{acl}{template}zone:\n  - domain: a\n    notify: {empty}\n    acl: {empty}", "knot.conf"
    )[0].zones[A]
    assert (hosts(zone.primaries), zone.notify, bool(zone.allow_transfer)) == (["192.0.2.1"], (), False)


def test_nsds_zero_is_no_limit(from_text):
    zone = from_text(NSD_ZONE + " ixfr-size: 0\n size-limit-xfr: 0", "nsd.conf")[0].zones[A]
    assert (zone.journal_size, zone.max_size) == (TB, 4 * TB)


def test_notify_from_a_primary_that_needed_a_key_is_pointed_out(from_text):
    assert "always heeded" in from_text(NSD_ZONE, "nsd.conf")[1]
    assert "always heeded" not in from_text(NSD_ZONE + " allow-notify: 192.0.2.1 NOKEY", "nsd.conf")[1]


def test_notify_updates_and_expiry_are_carried_over(from_text):
    sources = "options { notify-source 192.0.2.5; transfer-source 192.0.2.6; };"
    config, _ = from_text(sources + SECONDARY % "allow-update-forwarding { 10/8; };")
    zone = config.zones[A]
    assert (zone.notify_ns, networks(zone.forward_updates)) == (True, ["10.0.0.0/8"])
    assert (config.server.source, zone.primaries[0].source) == (("192.0.2.5",), "192.0.2.6")
    assert not from_text(SECONDARY % "notify explicit;")[0].zones[A].notify_ns
    assert from_text(NSD_ZONE + " min-expire-time: 600", "nsd.conf")[0].zones[A].min_expire == 600

    knot = KNOT_REMOTE + KNOT_ZONE + "    expire-min-interval: 1h\n    acl: u\n"
    knot += "acl:\n  - id: u\n    address: 10.0.0.0/8\n    action: update\n"
    zone = from_text(knot, "knot.conf")[0].zones[A]
    assert (zone.min_expire, networks(zone.forward_updates)) == (3600, ["10.0.0.0/8"])
    config, notes = from_text(knot + "    update-type: TXT\n", "knot.conf")
    assert not config.zones[A].forward_updates and "names or types" in notes


def test_a_zone_file_is_read_as_its_server_read_it_or_else_noted(from_text, tmp_path):
    (tmp_path / "zones").mkdir()
    (tmp_path / "zones/a").write_text(APEX + "$INCLUDE zones/common\n")
    (tmp_path / "zones/common").write_text("www TXT x\n")
    config, notes = from_text("zone:\n name: a\n zonefile: zones/a\n", "nsd.conf")
    assert len(list(read_zone(config.zones[A].file, A, config.zones[A].include_dir))) == 3 and not notes
    (tmp_path / "zones/a").write_text("@ 5 SOA a b 1 2 3 4 5\nbücher TXT x\n", "utf-8")
    notes = from_text("zone:\n name: a\n zonefile: zones/a\n", "nsd.conf")[1]
    assert "has no $TTL" in notes and "xn--" in notes


@pytest.mark.parametrize("is_copy", [True, False])
def test_a_copied_folder_is_not_mixed_with_the_installed_one_in_silence(from_text, tmp_path, is_copy):
    for folder, name in ("installed", "b"), ("copied", "a"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "zone").write_text(APEX)
        (tmp_path / folder / "local").write_text(f'zone {name} {{ type primary; file "{tmp_path}/installed/zone"; }};')
    if is_copy:
        (tmp_path / "installed/named.conf").touch()
    config, notes = from_text(f'include "{tmp_path}/installed/local";', "copied/named.conf")
    expected = (A, tmp_path / "copied/zone") if is_copy else (wire("b"), tmp_path / "installed/zone")
    assert [(name, zone.file) for name, zone in config.zones.items()] == [expected]
    assert "copied/local" in notes and "copied/zone" in notes


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("named.conf", "options { allow-query { 10/8; }; };" + SECONDARY % "", ["10.0.0.0/8"]),
        ("named.conf", SECONDARY % "allow-query { none; };", []),
        ("named.conf", SECONDARY % "allow-query { localnets; };", []),
        ("nsd.conf", NSD_ZONE + " allow-query: 10.0.0.0/8 NOKEY", ["10.0.0.0/8"]),
        ("nsd.conf", NSD_ZONE + " allow-query: 10.0.0.1 BLOCKED", []),
        ("knot.conf", KNOT_REMOTE + KNOT_ZONE + "    catalog-role: interpret\n", []),
    ],
)
def test_a_zone_that_was_closed_to_queries_stays_closed(from_text, name, text, expected):
    assert networks(from_text(text, name)[0].zones[A].allow_query) == expected


def test_the_members_of_a_closed_catalog_are_open(from_text):
    config, _ = from_text("options { catalog-zones { zone a; }; };" + SECONDARY % "allow-query { none; };")
    catalog = config.zones[A]
    assert not catalog.allow_query.allows("192.0.2.1") and catalog.groups["*"].allow_query.allows("192.0.2.1")


def test_the_closed_members_of_an_open_catalog_stay_closed(from_text):
    options = "options { catalog-zones { zone a; }; allow-query { none; }; };"
    config, notes = from_text(options + SECONDARY % "allow-query { any; };")
    catalog = config.zones[A]
    assert catalog.allow_query is None and networks(catalog.groups["*"].allow_query) == []
    assert "allow-query and allow-transfer in the catalog's own records" in notes


@pytest.mark.parametrize("primary", ["", " request-xfr: 192.0.2.3 missing\n"])
def test_a_closed_group_stays_closed_without_a_primary_of_its_own(from_text, primary):
    text = "pattern:\n name: plain\n request-xfr: 192.0.2.2 NOKEY\n"
    text += f"pattern:\n name: inner\n allow-query: 10.0.0.0/8 NOKEY\n{primary}"
    config, _ = from_text(text + NSD_ZONE + " catalog: consumer\n catalog-member-pattern: plain\n", "nsd.conf")
    assert networks(config.zones[A].groups["inner"].allow_query) == ["10.0.0.0/8"]


def test_members_that_nsd_had_no_pattern_for_are_closed(from_text):
    config, notes = from_text(NSD_ZONE + " catalog: consumer\n", "nsd.conf")
    assert networks(config.zones[A].groups["*"].allow_query) == [] and "no catalog-member-pattern" in notes


def test_the_public_view_also_answers_those_who_had_the_zone_from_another(from_text):
    zone = SECONDARY % "allow-transfer { any; };"
    config, notes = from_text(f"view in {{ match-clients {{ 10/8; }}; {zone} }}; view out {{ {zone} }};")
    assert config.zones[A].allow_query is None and "now get the public view's version" in notes
    assert [config.zones[A].allow_transfer.allows(host) for host in ("10.0.0.1", "192.0.2.1")] == [False, True]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("named.conf", 'options { hostname "ns2"; version "1"; };'),
        ("nsd.conf", "server:\n identity: ns2\n version: 1\n ip-address: ::1"),
        ("knot.conf", "server:\n  identity: ns2\n  version: 1\n  listen: ::1"),
    ],
)
def test_identity_and_version(from_text, name, text):
    config, notes = from_text(text, name)
    assert (config.server.identity, config.server.version, notes) == ("ns2", "1", "")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("named.conf", 'options { dnstap { auth; }; dnstap-output unix "tap"; };'),
        ("nsd.conf", "dnstap:\n dnstap-enable: yes\n dnstap-socket-path: tap"),
        (
            "knot.conf",
            "mod-dnstap:\n  - id: d\n    sink: unix:tap\ntemplate:\n  - id: default\n    global-module: mod-dnstap/d",
        ),
    ],
)
def test_dnstap(from_text, tmp_path, name, text):
    assert from_text(text, name)[0].dnstap.socket == tmp_path / "tap"
