import json
import threading
from contextlib import ExitStack

import pytest

from tests.fanout.servers import primary, update
from tests.fanout.test_fan_out import becomes, secondary
from tests.fanout.zones import ZONE
from tests.harness.client import notify, to_text
from tests.harness.ports import free_port
from tests.harness.resolvers import BindCache, Unbound
from tests.harness.scripted import Primary, Script, record
from tests.harness.servers import Secondaryd, Zone


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """Nothing moves without a NOTIFY from the test: not this server, and not the one that it waits for."""
    folder, port = tmp_path_factory.mktemp("trace"), free_port()
    records = 'kept TXT token " one"; '
    records += "www TXT old; alias CNAME www; away CNAME elsewhere.invalid.; sub NS ns"
    with ExitStack() as stack:
        knot = stack.enter_context(primary(folder / "knot", records)).serving()
        other = stack.enter_context(Secondaryd(folder / "other", [Zone(ZONE, primaries=[knot.port])])).serving()
        unbound, bind = Unbound(folder / "unbound", ZONE, port), BindCache(folder / "bind", ZONE, port)
        caches = {
            "asked": f'{unbound.as_cache()}query_address = "{to_text(unbound.address)}"',
            "closed": bind.as_cache(),
        }
        waits = f'wait_for = ["{to_text(other.address)}"]'
        daemon = stack.enter_context(secondary(folder / "ours", port, caches, waits, primaries=[knot.port])).serving()
        for cache in stack.enter_context(unbound), stack.enter_context(bind):
            becomes(cache, "www TXT", (0, {'"old"'}))
        assert daemon.cli("trace", f"www.{ZONE}", "TXT", "--wait").returncode == 0
        yield knot, daemon, other


def states(result):
    return [line["state"] for line in json.loads(result.out)]


def test_a_change_is_followed_from_the_primary_to_the_caches(cli, servers):
    knot, daemon, other = servers
    trace = "trace", f"alias.{ZONE}", "TXT", "--config", daemon.config
    assert states(cli(*trace, "--json")) == ["current"] * 4 + ["unasked"]
    update(knot, "=www TXT new")
    result = cli(*trace, "--json")
    assert (result.code, states(result)) == (1, ["current", "old", "old", "old", "old"])
    assert 3000 < json.loads(result.out)[3]["old_for"] <= 3600
    notify(daemon.port, ZONE)
    daemon.serving(ZONE, 2)
    code, out, _ = cli(*trace, "--wait", "--timeout", 0.2)
    assert (code, " ".join(out.splitlines()[3].split()[2:])) == (
        1,
        f'1 old www.{ZONE} -> "old" (until it has serial 2)',
    )
    threading.Timer(0.3, notify, (other.port, ZONE)).start()
    result = cli(*trace, "--wait", "--json")
    assert (result.code, {line["answer"] for line in json.loads(result.out)[:4]}) == (0, {f'www.{ZONE} -> "new"'})


@pytest.mark.parametrize(("name", "answer"), [("absent", "NXDOMAIN"), ("www", "no A")])
def test_all_can_agree_on_a_denial(cli, servers, name, answer):
    result = cli("trace", f"{name}.{ZONE}", "--config", servers[1].config, "--json", "--wait")
    assert (result.code, json.loads(result.out)[3]["answer"]) == (0, answer)


@pytest.mark.parametrize(
    ("name", "rtype", "value", "code"),
    [
        ("kept", "TXT", "token one", 0),
        ("kept", "TXT", '"token" " one"', 0),
        ("kept", "TXT", "token two", 1),
        ("absent", "TXT", "token one", 1),
        ("absent", "TXT", "NXDOMAIN", 0),
        ("alias", "CNAME", f"WWW.{ZONE[:-1]}", 0),
        ("away", "TXT", "token one", 1),
    ],
)
def test_agreement_is_not_enough_without_the_expected_value(cli, servers, name, rtype, value, code):
    wait = ["--wait"] * (code == 0)
    assert cli("trace", f"{name}.{ZONE}", rtype, "--config", servers[1].config, "--expect", value, *wait).code == code


def test_an_alias_is_followed_into_another_of_our_zones(cli, tmp_path):
    scripts = [
        Script("one.test.", records=[record("acme.one.test.", "CNAME", "token.two.test.")]),
        Script("two.test.", records=[record("token.two.test.", "TXT", "old")]),
    ]
    with Primary(scripts) as source:
        with Secondaryd(tmp_path, [Zone(one.zone, primaries=[source.port]) for one in scripts]) as daemon:
            daemon.serving("one.test.").serving("two.test.")
            follower = Secondaryd(tmp_path / "edge", [Zone(one.zone, primaries=[daemon.port]) for one in scripts])
            with follower:
                follower.serving("one.test.").serving("two.test.")
                trace = "trace", "acme.one.test", "TXT", "--config", follower.config
                assert cli(*trace, "--expect", "old").code == 0
                scripts[1].serial, scripts[1].records = 2, [record("token.two.test.", "TXT", "new")]
                notify(daemon.port, "two.test.")
                daemon.serving("two.test.", 2)
                result = cli(*trace, "--json")
    found = [(line["asked"], line["state"]) for line in json.loads(result.out) if line["role"] == "this server"]
    assert (result.code, found) == (1, [("acme.one.test.", "current"), ("token.two.test.", "old")])


def test_an_alias_that_leaves_the_zone_is_judged_only_that_far(cli, servers):
    result = cli("trace", f"away.{ZONE}", "--config", servers[1].config, "--json")
    assert [(line["state"], line["answer"]) for line in json.loads(result.out)[:3]] == [
        ("current", "elsewhere.invalid.")
    ] * 3


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("www.elsewhere.test", "in none of this server's zones"),
        (f"a.sub.{ZONE}", "is delegated"),
        (f"{ZONE} ANY", "not a type of record"),
        (f"{ZONE} NOPE", "unknown record type"),
        ("a..b", "not a domain name"),
    ],
)
def test_a_mistake_gets_a_clear_line(cli, servers, arguments, complaint):
    code, out, err = cli("trace", *arguments.split(), "--config", servers[1].config)
    assert (code != 0, out, complaint in err) == (True, "", True)
