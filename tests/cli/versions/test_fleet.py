"""One rollback and one release at a hub, with a follower and with servers that cannot follow."""

import json
from contextlib import ExitStack

from tests.harness.client import KEY_NAME, eventually, notify, serial, to_text
from tests.harness.ports import free_port
from tests.harness.servers import PEERS, Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "shop.test."
WWW = f"www.{ZONE}"


def test_the_follower_follows_and_the_others_are_unharmed_and_named(tmp_path, cli):
    file = write_zone(tmp_path / "zone", apex(ZONE, 1) + "www A 192.0.2.1\n")
    ports = {name: free_port() for name in ("edge", *PEERS)}
    with ExitStack() as stack:
        primary = stack.enter_context(Secondaryd(tmp_path / "primary", [Zone(ZONE, file)])).serving()
        zone = Zone(ZONE, primaries=[primary.port], notify=list(ports.values()))
        hub = stack.enter_context(Secondaryd(tmp_path / "hub", [zone], options='identity = "hub"')).serving()
        remote = f'[remotes.hub]\naddress = "{to_text(hub.address)}"\nkey = "{KEY_NAME}"\nfollow_rollback = true'
        following = Zone(ZONE, extra='primaries = ["hub"]')
        edge = stack.enter_context(Secondaryd(tmp_path / "edge", [following], ports["edge"], extra=remote))
        others = [
            stack.enter_context(kind(tmp_path / name, [Zone(ZONE, primaries=[hub.port], tsig=True)], ports[name]))
            for name, kind in PEERS.items()
        ]

        def push(number, address):
            write_zone(file, apex(ZONE, number) + f"www A {address}\n")
            assert primary.cli("reload").returncode == 0
            notify(hub.address, ZONE)

        for server in edge, *others:
            server.serving(ZONE, 1)
        push(2, "203.0.113.66")
        for server in edge, *others:
            server.serving(ZONE, 2)

        done = cli("rollback", ZONE, "--config", hub.config, "--wait", "--timeout", 0.5)
        named = next(line for line in done.out.splitlines() if line.startswith("These secondaries keep serial 2"))
        assert done.code == 1 and all(to_text(other.address) in named for other in others)
        assert all(words in done.out for words in ("rndc retransfer", "knotc zone-retransfer", "force_transfer"))
        edge.serving(ZONE, 1)
        assert eventually(lambda: hub.status(ZONE)["zones"][0]["downstreams"][0]["has_followed"])
        assert "not rolled back" in hub.cli("status", ZONE).stdout
        shown = " ".join(edge.cli("status", ZONE).stdout.split())
        assert "rolled back by hub" in shown and "then run on hub: secondaryd release shop.test" in shown
        assert "hub has rolled it back to serial 1 already" in cli("rollback", ZONE, "--config", edge.config).out

        traced = cli("trace", WWW, "--config", hub.config, "--json")
        states = [line["state"] for line in json.loads(traced.out)]
        assert (traced.code, states) == (1, ["undone", "current", "current", "old", "old", "old"])
        assert [serial(other.address, ZONE, 5) for other in others] == [2, 2, 2]

        push(3, "192.0.2.3")
        assert cli("release", ZONE, "--config", hub.config, "--wait", "--timeout", 60).code == 0
        assert cli("trace", WWW, "--config", hub.config, "--expect", "192.0.2.3").code == 0


def test_a_remote_that_anybody_could_forge_is_not_followed(tmp_path, cli):
    (config := tmp_path / "config.toml").write_text('[remotes.hub]\naddress = "192.0.2.1"\nfollow_rollback = true\n')
    result = cli("check", "--config", config)
    assert result.code == 1 and "or anybody could forge a rollback" in result.err
