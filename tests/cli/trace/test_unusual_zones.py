import json
from contextlib import ExitStack

import pytest

from secondaryd.cli.trace.answers import Gist
from secondaryd.wire.record import Record
from secondaryd.wire.text import type_from_text
from tests.fanout.servers import primary, update
from tests.fanout.zones import ZONE, text_of
from tests.harness.client import KEY_NAME, notify, to_text
from tests.harness.ports import free_port
from tests.harness.servers import Nsd, Secondaryd, Zone
from tests.harness.workloads import write_zone


def trace(cli, daemon, *arguments):
    result = cli("trace", *arguments, "--json", "--config", daemon.config)
    return result.code, [(line["role"], line["state"]) for line in json.loads(result.out)]


def test_an_added_zone_has_the_key_and_the_downstreams_of_its_template(cli, tmp_path):
    with ExitStack() as stack:
        knot = stack.enter_context(primary(tmp_path / "knot", "www TXT old")).serving()
        only_signed = Zone(ZONE, primaries=[knot.port], extra=f'allow_query = ["key:{KEY_NAME}"]')
        other = stack.enter_context(Secondaryd(tmp_path / "other", [only_signed]))
        settings = f"""[remotes.other]\naddress = "{to_text(other.address)}"\nkey = "{KEY_NAME}"
[caches.it]\nprotocol = "command"\ncommand = ["true"]\ntimeout = 20\nrepeat_after = 0
[templates.t]\ncaches = ["it"]\nwait_for = ["other"]\nallow_query = ["192.0.2.1"]"""
        daemon = stack.enter_context(Secondaryd(tmp_path / "ours", [], extra=settings))
        add = "add", ZONE, "--primary", to_text(knot.address), "--template", "t", "--config", daemon.config
        daemon.until(lambda: cli(*add).code == 0)
        question = f"www.{ZONE}", "TXT"
        live = [("primary", "current"), ("this server", "unasked"), ("downstream", "current"), ("cache", "unasked")]
        assert trace(cli, daemon, *question, "--wait", "--timeout", 30) == (0, live)
        update(knot, "-www TXT")
        assert trace(cli, daemon, *question) == (1, live[:1] + [(role, "old") for role, _ in live[1:]])
        for server in daemon, other:
            notify(server.port, ZONE)
        assert trace(cli, daemon, *question, "--wait", "--timeout", 30) == (0, live)


@pytest.mark.parametrize("other", ["acme.test.", f"acme.{ZONE}"])
def test_a_primary_that_follows_an_alias_into_another_of_its_zones_agrees_with_us(cli, tmp_path, other):
    bodies = {ZONE: f"_acme-challenge CNAME token.{other}; acme NS ns", other: "token TXT x"}
    zones = [Zone(name, write_zone(tmp_path / name, f"$TTL 60\n{text_of(body)}")) for name, body in bodies.items()]
    with Nsd(tmp_path / "nsd", zones) as nsd, Secondaryd(tmp_path / "ours", [Zone(ZONE, primaries=[nsd.port])]) as ours:
        nsd.serving()
        notify(ours.port, ZONE)
        assert trace(cli, ours.serving(), f"_acme-challenge.{ZONE}", "TXT")[0] == 0


def test_aliases_that_form_a_loop_are_called_that(cli, tmp_path):
    bodies = {ZONE: "a CNAME b.other.test.", "other.test.": f"b CNAME a.{ZONE}"}
    zones = [Zone(name, write_zone(tmp_path / name, f"$TTL 60\n{text_of(body)}")) for name, body in bodies.items()]
    with Secondaryd(tmp_path / "ours", zones) as ours:
        ours.serving().serving("other.test.")
        result = cli("trace", f"a.{ZONE}", "TXT", "--expect", "token", "--config", ours.config)
    assert result.code == 1 and "the aliases form a loop" in result.out


def test_a_server_with_the_restored_serial_and_other_content_has_not_followed(cli, tmp_path):
    file = write_zone(tmp_path / "zone", f"$TTL 60\n{text_of('same TXT x; www TXT good')}")
    port = free_port()
    with ExitStack() as stack:
        source = stack.enter_context(Secondaryd(tmp_path / "source", [Zone(ZONE, file)])).serving()
        hub = stack.enter_context(Secondaryd(tmp_path / "hub", [Zone(ZONE, primaries=[source.port], notify=[port])]))
        edge = stack.enter_context(Secondaryd(tmp_path / "edge", [Zone(ZONE, primaries=[hub.serving().port])], port))
        edge.serving()
        write_zone(file, file.read_text().replace("good", "bad"))
        for server in source, hub, edge:
            assert cli("retransfer", ZONE, "--config", server.config).code == 0
        assert cli("hold", ZONE, "--config", edge.config).code == 0
        assert cli("rollback", ZONE, "--config", hub.config).code == 0
        assert trace(cli, hub, f"same.{ZONE}", "TXT")[1][-1] == ("downstream", "old")


def test_an_expected_value_is_read_as_it_is_shown_even_for_a_rare_type():
    gist = Gist((), (Record(b"\1a\0", type_from_text("MINFO"), 0, b"\1b\0\1c\0"),), 60)
    assert (gist.to_text(), gist.has("b. c."), gist.has("b. d."), gist.has("(")) == ("b. c.", True, False, False)
