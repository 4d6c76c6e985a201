"""Events go into one zone's machine, and its actions are checked."""

import struct

import pytest

from secondaryd.config.remotes import Remote
from secondaryd.config.zones import Zone
from secondaryd.content.errors import BrokenHistory
from secondaryd.errors import Whose
from secondaryd.net.address import Endpoint
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.faults import NoConnection, Refusal
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh import events, steps, timers
from secondaryd.refresh.crowd import Crowd
from secondaryd.refresh.events import AskSerial, Cancel, Commit, Count, Extend, Finish, LogLine, Transfer
from secondaryd.refresh.machine import Refresh
from secondaryd.refresh.questions import Method
from secondaryd.store.errors import StoreFull
from secondaryd.store.header import Header
from secondaryd.wire.constants import AXFR, FORMERR, IXFR, SERVFAIL, SOA
from secondaryd.wire.message import Message
from secondaryd.wire.record import Record

NO_CROWD = Crowd((), (), lambda: 0)
REFRESH, RETRY, EXPIRE = 3600, 600, 604800
ROUTINE, NOTIFIED = Priority.ROUTINE, Priority.NOTIFIED


def copy(serial, deadline=EXPIRE / 2, **rest):
    soa = Record(b"\0", SOA, 0, b"\0\0" + struct.pack("!5I", serial, REFRESH, RETRY, EXPIRE, 60))
    return events.OurCopy(Header(0, deadline, 0, 0, 0, 0, soa, version=serial), **rest)


def started(stored, names=("hidden",), crowd=NO_CROWD, **settings):
    """A machine at time 0 with no jitter, and its first actions."""
    config = Zone(primaries=tuple(Remote(name, Endpoint(name, 53)) for name in names), **settings)
    machine = Refresh(config, stored, lambda: 0.0, crowd)
    return machine, machine.on(events.Configured(config), 0)


def receiving_ixfr():
    """We serve serial 1, and the IXFR to serial 2 has begun."""
    machine, _ = started(copy(1))
    (hidden,) = machine.primaries
    machine.on(events.Answered(hidden, SerialReply(2, 0, EXPIRE)), 1)
    machine.on(events.TransferStarted(hidden), 1)
    return machine, hidden


def test_the_same_serial_renews_from_when_we_asked():
    machine, actions = started(copy(1))
    (hidden,) = machine.primaries
    assert actions == [AskSerial(hidden, Method(SOA), ROUTINE)]
    assert machine.on(events.Answered(hidden, SerialReply(1, 0, 500_000)), 2) == [Extend(hidden, 1, 500_000)]
    assert machine.wake_at == 2 + REFRESH


def test_a_shorter_timer_renews_nothing():
    machine, _ = started(copy(1))
    (hidden,) = machine.primaries
    assert machine.on(events.Answered(hidden, SerialReply(1, 0, 100)), 2) == []
    assert (hidden.step, machine.fault()) == (steps.IDLE, None)


def test_a_change_is_asked_for_transferred_and_committed():
    machine, _ = started(copy(1))
    (hidden,) = machine.primaries
    machine.on(events.Answered(hidden, SerialReply(1, 0, 100)), 1)
    assert machine.on(events.Notified((hidden,), 2), 10) == [AskSerial(hidden, Method(SOA), NOTIFIED)]
    assert machine.on(events.Answered(hidden, SerialReply(2, 10, EXPIRE)), 11) == [
        Transfer(hidden, Method(IXFR), NOTIFIED, 1)
    ]
    assert machine.on(events.TransferStarted(hidden), 11) == []
    received = events.TransferReceived(hidden, SerialReply(2, 11, 9000), EXPIRE)
    assert machine.on(received, 12) == [Commit(hidden, 11 + 9000)]
    assert machine.newest_known() == 2
    assert machine.on(events.Committed(hidden, copy(2, 9011)), 13) == [Count(hidden, "transfers")]
    assert machine.newest_known() is None


def test_a_first_transfer_needs_no_soa_query_but_asks_for_a_missing_timer():
    machine, actions = started(events.OurCopy(None))
    (hidden,) = machine.primaries
    assert actions == [Transfer(hidden, Method(AXFR), ROUTINE, None)]
    machine.on(events.TransferStarted(hidden), 0)
    received = events.TransferReceived(hidden, SerialReply(1, 0, None), EXPIRE)
    assert machine.on(received, 1) == [AskSerial(hidden, Method(SOA), ROUTINE)]
    assert machine.on(events.Answered(hidden, SerialReply(1, 1, 50)), 2) == [Commit(hidden, 51)]


def test_a_broken_ixfr_falls_back_to_axfr_but_a_dead_primary_does_not():
    machine, hidden = receiving_ixfr()
    assert machine.on(events.Failed(hidden, BrokenHistory("no")), 2)[1:] == [Transfer(hidden, Method(AXFR), ROUTINE, 1)]
    machine, hidden = receiving_ixfr()
    actions = machine.on(events.Failed(hidden, NoConnection("connection refused")), 2)
    assert list(map(type, actions)) == [Count, LogLine]
    assert (str(machine.fault()), machine.wake_at) == ("hidden: connection refused", 2 + timers.FIRST_RETRY)


@pytest.mark.parametrize(("rcode", "methods"), [(FORMERR, [Method(SOA, edns=False)]), (SERVFAIL, [])])
def test_only_a_dislike_of_edns_makes_us_ask_without_it(rcode, methods):
    machine, _ = started(copy(1))
    actions = machine.on(events.Failed(machine.primaries[0], Refusal("SOA query", Message(rcode=rcode))), 1)
    assert [action.method for action in actions if isinstance(action, AskSerial)] == methods


def test_a_full_store_is_not_the_primarys_fault():
    machine, hidden = receiving_ixfr()
    machine.on(events.TransferReceived(hidden, SerialReply(2, 1, EXPIRE), EXPIRE), 2)
    (line,) = machine.on(events.Failed(hidden, StoreFull("the disk is full")), 3)
    assert (line.phrase, hidden.failures) == ("refresh not stored", 0)
    assert machine.fault()[1:] == (Whose.STORE, "the disk is full")


def test_faults_that_differ_only_in_their_serials_are_of_one_kind():
    faults = []
    for ours in 7, 9:
        machine, _ = started(copy(ours))
        machine.on(events.Answered(machine.primaries[0], SerialReply(ours - 1, 0, None)), 1)
        faults.append(machine.fault())
    assert {fault.kind for fault in faults} == {"hidden: its serial is older than ours"}
    assert str(faults[0]) == "hidden: its serial 6 is older than ours, 7"


def test_notify_during_a_transfer_leads_to_one_more_check():
    machine, hidden = receiving_ixfr()
    assert machine.on(events.Notified((hidden,), None), 2) == [events.Promote(hidden, NOTIFIED)]
    assert machine.on(events.Notified((hidden,), None), 2) == []
    machine.on(events.TransferReceived(hidden, SerialReply(2, 1, EXPIRE), EXPIRE), 3)
    assert machine.on(events.Committed(hidden, copy(2)), 4)[1:] == [AskSerial(hidden, Method(SOA), NOTIFIED)]


def test_a_second_primary_transfers_only_once_the_first_is_slow():
    machine, _ = started(copy(1), ("one", "two"))
    one, two = machine.primaries
    machine.on(events.Answered(one, SerialReply(2, 0, None)), 0.1)
    machine.on(events.TransferStarted(one), 0.1)
    assert machine.on(events.TimePassed(), timers.HEAD_START) == [AskSerial(two, Method(SOA), ROUTINE)]
    assert machine.on(events.Answered(two, SerialReply(2, 0.2, None)), 0.3) == []
    assert machine.wake_at == 0.1 + timers.PATIENCE
    assert machine.on(events.TimePassed(), machine.wake_at) == [Transfer(two, Method(IXFR), ROUTINE, 1)]


@pytest.mark.parametrize("event", [events.Pausing(), events.StoreChanged(copy(1, is_held=True))])
def test_a_reload_or_a_hold_cancels_a_transfer(event):
    machine, hidden = receiving_ixfr()
    assert machine.on(event, 2)[0] == Cancel(hidden)
    assert not isinstance(hidden.step, steps.Transferring)


def test_a_command_waits_for_an_attempt_that_began_after_it():
    machine, _ = started(copy(1))
    (hidden,) = machine.primaries
    machine.on(events.Commanded("operator", whole=False), 1)
    assert machine.on(events.Answered(hidden, SerialReply(1, 0, 1)), 2) == [AskSerial(hidden, Method(SOA), NOTIFIED)]
    assert machine.on(events.Answered(hidden, SerialReply(1, 2, 1)), 3) == [Finish("operator", None)]


def test_an_expired_zone_takes_a_lower_serial():
    machine, actions = started(copy(5, deadline=0))
    (hidden,) = machine.primaries
    assert actions[0].phrase == "zone expired"
    assert machine.on(events.Answered(hidden, SerialReply(3, 0, None)), 1) == [
        Transfer(hidden, Method(AXFR), ROUTINE, None)
    ]


def test_a_move_that_is_not_in_the_table_is_refused():
    machine, _ = started(copy(1))
    with pytest.raises(AssertionError, match="cannot become"):
        machine.primaries[0].move(steps.Committing(steps.Attempt(0, 0), SerialReply(1, 0, None), Method(AXFR)))


def test_a_renewal_calls_off_the_commit_of_a_lower_serial():
    machine, _ = started(copy(5, deadline=-1), names=("behind", "level"))
    behind, level = machine.primaries
    machine.on(events.TimePassed(), 1)
    machine.on(events.Answered(behind, SerialReply(4, 1, EXPIRE)), 2)
    machine.on(events.TimePassed(), 4)
    machine.on(events.TransferStarted(behind), 4)
    assert events.Commit(behind, 4 + EXPIRE) in machine.on(
        events.TransferReceived(behind, SerialReply(4, 4, EXPIRE), EXPIRE), 5
    )
    assert events.Cancel(behind) in machine.on(events.Answered(level, SerialReply(5, 1, EXPIRE)), 5)
