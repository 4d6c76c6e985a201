"""What an operator is told to do, and the first line of `status`."""

import pytest

from secondaryd.report import advice, wording
from secondaryd.status import DownstreamStatus, RollbackStatus
from tests.control.fakes import status, zone

OURS = RollbackStatus(serial=7, undone_serial=8, by="hub", time=0, is_restored=True)


@pytest.mark.parametrize(
    ("fields", "commands"),
    [
        ({}, []),
        ({"held": "hold"}, ["release a.test"]),
        ({"held": "rollback", "rollback": OURS}, ["release a.test"]),
        ({"held": "rollback", "overrules": "hub"}, ["release a.test --local"]),
        ({"waiting_serial": 8}, ["diff a.test", "release a.test --serial 8"]),
        ({"held": "hold", "waiting_serial": 8}, ["release a.test"]),
    ],
)
def test_each_command_names_the_zone(fields, commands):
    steps = advice.next_steps(zone("a.test.", **fields))
    assert [step.command.removeprefix("secondaryd ") for step in steps] == commands


@pytest.mark.parametrize(("word", "has_followed", "option"), [(OURS, False, ""), (None, None, " --local")])
def test_servers_with_the_bad_version_come_first_and_a_local_rollback_stays_local(word, has_followed, option):
    bad = DownstreamStatus(address="192.0.2.9:53", serial=8, has_followed=has_followed)
    good = DownstreamStatus(address="192.0.2.8:53", serial=7)
    rows = wording.what_to_do(zone("a.test.", held="rollback", rollback=word, downstreams=[good, bad]))
    assert rows[0] == ("not rolled back", "192.0.2.9:53 (serial 8)")
    assert rows[1][1].startswith(f"secondaryd rollback a.test --to 7{option}  #")
    assert rows[-1] == ("next step", "mend the zone on the primary, then run: secondaryd release a.test")


def test_the_first_line_has_addresses_that_listen_only_for_tls_or_quic():
    line = wording.daemon_line(status(listen=[], listen_tls=["192.0.2.1:853"], listen_quic=["192.0.2.2:853"]))
    assert line.endswith("listening on 192.0.2.1:853 (TLS), 192.0.2.2:853 (QUIC)")
