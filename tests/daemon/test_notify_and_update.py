"""`notify`, `notify_ns` and `forward_updates`, with real servers and clients."""

import socket
import subprocess
from contextlib import ExitStack

import dns.rcode
import dns.tsig
import dns.update
import pytest

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_NAME, KEY_SECRET, eventually, values
from tests.harness.interfaces import needs_namespace
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Bind, Knot, Nsd, Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

OTHER_SECRET = "B" * 43 + "A"


def test_a_server_in_the_ns_records_is_told_and_the_command_reports_it(tmp_path):
    needs_namespace()
    text = "@ NS second\nsecond A 127.0.53.2\n"
    head = "$TTL 60\n@ SOA hidden admin {} 3600 600 604800 60\n"
    file, dead = write_zone(tmp_path / "zone", f"$ORIGIN {ZONE}\n" + head.format(1) + text), free_port()
    ours = Secondaryd(tmp_path / "ours", [Zone(ZONE, file, extra="notify_ns = true")])
    with ours, Nsd(tmp_path / "nsd", [Zone(ZONE, primaries=[ours.serving().port])], 53, host="127.0.53.2") as nsd:
        nsd.serving()
        write_zone(file, f"$ORIGIN {ZONE}\n" + head.format(2) + text)
        assert ours.cli("reload").returncode == 0
        nsd.serving(wanted=2)
        told = ours.cli("notify", ZONE)
        assert (told.returncode, told.stdout) == (0, "example.test: 127.0.53.2:53 acknowledged serial 2\n")
        traced = ours.cli("trace", f"second.{ZONE}").stdout.splitlines()[-1]
        assert traced.split() == ["downstream", "127.0.53.2:53", "2", "current", "127.0.53.2"]
        ours.zones[0].notify = [dead]
        ours.configure()
        ours.cli("reload")
        told = ours.cli("notify", "--all")
        assert (told.returncode, told.stdout) == (1, "1 zone: 1 of 2 messages acknowledged\n")
        assert told.stderr == f"example.test: {HOST}:{dead}: connection refused\n"


def nsupdate(program, port, label, *options):
    needs(program)
    name = f"{label}.{ZONE}"
    script = f"server {HOST} {port}\nzone {ZONE}\nupdate delete {name} MX\nupdate add {name} 60 A 192.0.2.7\nsend\n"
    return subprocess.run([program, *options], input=script, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(("kind", "program"), [(Bind, "nsupdate"), (Knot, "knsupdate")])
def test_updates_are_relayed_under_a_key_that_we_lack(tmp_path, kind, program):
    file = write_zone(tmp_path / "zone", apex(ZONE))
    rule = f"allow-update {{ key {KEY_NAME}; }};" if kind is Bind else "    acl: [signed]"
    key = "-y", f"hmac-sha256:{KEY_NAME}:{KEY_SECRET}"
    with kind(tmp_path / "primary", [Zone(ZONE, file, extra=rule)]) as primary:
        zone = Zone(ZONE, primaries=[primary.serving().port], extra='forward_updates = ["127.0.0.1"]')
        with Keyless(tmp_path / "ours", [zone]) as ours:
            ours.listening()
            if kind is Bind:  # This Knot gives no transfer without the key.
                ours.serving()
            for label, options in ("udp", key), ("tcp", ("-v", *key)):
                done = nsupdate(program, ours.port, label, *options)
                assert (done.returncode, done.stderr) == (0, "")
                assert values(primary.port, f"{label}.{ZONE}", "A") == {"192.0.2.7"}
            assert nsupdate(program, ours.port, "unsigned").returncode
            assert nsupdate(program, ours.port, "wrong", "-y", f"hmac-sha256:{KEY_NAME}:{OTHER_SECRET}").returncode
            assert eventually(lambda: ours.log().count("update forwarded") == 4)
            if kind is Bind:
                assert ours.cli("refresh", "--all").stdout == "1 secondary zone: 1 changed, 0 failed\n"
                assert values(ours.port, f"tcp.{ZONE}", "A") == {"192.0.2.7"}
                zone.extra = 'forward_updates = ["192.0.2.1"]'
                ours.configure()
                ours.cli("reload")
                assert "REFUSED" in nsupdate(program, ours.port, "late").stderr


def signed_update(label, records):
    update = dns.update.UpdateMessage(ZONE, keyring=dns.tsig.Key(KEY_NAME, KEY_SECRET))
    for number in range(records):
        update.add(f"{label}-{number}", 60, "TXT", "x" * 200)
    return update.to_wire(max_size=65535)


def test_a_burst_of_any_size_gets_past_a_secondary_to_the_primary(tmp_path):
    file = write_zone(tmp_path / "zone", apex(ZONE))
    sizes = [280, 20, *[1] * 60]
    with ExitStack() as stack:
        rule = f"allow-update {{ key {KEY_NAME}; }};"
        primary = stack.enter_context(Bind(tmp_path / "primary", [Zone(ZONE, file, extra=rule)])).serving()
        sibling = stack.enter_context(Knot(tmp_path / "sibling", [Zone(ZONE, file, extra="    acl: [notifiers]")]))
        zone = Zone(ZONE, primaries=[sibling.serving().port, primary.port], extra='forward_updates = ["127.0.0.1"]')
        ours = stack.enter_context(Secondaryd(tmp_path / "ours", [zone], extra='[limits]\nquery_timeout = "30s"'))
        ours.serving()
        clients = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in sizes]
        for number, (client, records) in enumerate(zip(clients, sizes, strict=True)):
            client.settimeout(60)
            client.sendto(signed_update(f"u{number}", records), ours.address)
        assert [client.recv(512)[3] & 15 for client in clients] == [dns.rcode.NOERROR] * len(sizes)
        assert values(primary.port, f"u0-279.{ZONE}", "TXT")


class Keyless(Secondaryd):
    def command_for(self, config_text):
        return super().command_for(config_text.replace(f"[keys.{KEY_NAME}]", "[keys.unrelated]"))
