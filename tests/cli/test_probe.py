import json

import pytest

from secondaryd.cli.survey import SerialSample, diagnose
from secondaryd.wire.record import Soa
from tests.harness.client import to_text
from tests.harness.ports import free_port
from tests.harness.scripted import Primary, Script
from tests.harness.servers import Bind, Knot, Nsd, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "probe.test."
EXPIRED = SerialSample(error="SERVFAIL: the zone has expired", expired=True)


def says(left, serial=1):
    return SerialSample(soa=Soa(serial, refresh=100, retry=10, expire=1000, minimum=5), left=left)


@pytest.mark.parametrize(
    ("samples", "last"),
    [
        ([says(1000), says(950)], []),
        ([says(905), says(1000)], []),
        ([SerialSample(error="no reply"), says(990)], []),
        ([says(500), says(1000), says(990)], []),
        ([says(500), says(990)], ["stretches"]),
        ([EXPIRED, says(990)], ["stretches"]),
        ([says(1001)], ["stretches"]),
        ([says(500), says(None)], ["no-expire-option"]),
        ([says(500), says(None), says(990)], []),
        ([says(1000, serial=0), says(990, serial=2**32 - 1)], ["lags"]),
        ([says(1000, serial=2**32 - 1), says(990, serial=0)], []),
        ([says(500), EXPIRED], ["not-serving"]),
    ],
)
def test_only_the_server_at_fault_is_blamed(samples, last):
    assert [finding.kind for finding in diagnose(samples)[-1]] == last


def test_it_points_out_the_laggard_and_the_one_without_the_option(cli, tmp_path):
    old, new = (write_zone(tmp_path / str(serial), apex(ZONE, serial)) for serial in (1, 2))
    with (
        Knot(tmp_path / "knot", [Zone(ZONE, new)]) as knot,
        Bind(tmp_path / "bind", [Zone(ZONE, old)]) as bind,
        Nsd(tmp_path / "nsd", [Zone(ZONE, new)]) as nsd,
    ):
        servers = [to_text(server.serving().address) for server in (knot, bind, nsd)]
        code, out, _ = cli("probe", ZONE, *servers, f"127.0.0.1@{free_port()}")
        assert cli("probe", ZONE, servers[0]).code == 0
        assert "no zone of exactly that name" in cli("probe", f"ns.{ZONE}", servers[0]).out
        for mark in ":@#":
            assert "(127.0.0.1)  2 " in cli("probe", ZONE, f"localhost{mark}{knot.port}").out
    assert code == 1
    assert [" ".join(line.split()[1:]) for line in out.splitlines()[1:]] == [
        "2 7d ok",
        "1 7d lags: the newest serial is 2",
        "2 - gives no EDNS EXPIRE, so servers behind it outlive the deadline",
        "- - connection refused",
    ]


def test_a_server_without_edns_is_asked_again_without_it(cli):
    with Primary([Script(ZONE, serial=9, knows_edns=False)]) as primary:
        [report] = json.loads(cli("probe", ZONE, to_text(primary.address), "--json").out)
    assert (report["serial"], report["expires_in"], report["findings"][0]["kind"]) == (9, None, "no-expire-option")


def test_a_server_may_be_written_as_for_dig(cli):
    server = f"127.0.0.1@{free_port()}"
    assert cli("probe", ZONE, f"@{server}").out.splitlines()[1].split() == [server, "-", "-", "connection", "refused"]
