"""Faults that secondaryd once had, each put back by a patch, to show that the simulation can fail.

Each has the harness and a seed that catch it, and the rule that is then broken. After a change to the scenarios,
`python -m tests.transfer.simulation.faults` finds new seeds.
"""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import pytest

from secondaryd.peers import quota
from secondaryd.store import journal, zone_list
from secondaryd.store.patch import Patch
from secondaryd.transfer.refresh import events, machine, questions, timers
from secondaryd.transfer.refresh.contact import ASKING, IDLE, QUEUED, RECEIVING
from secondaryd.transfer.refresh.faults import Refusal
from secondaryd.transfer.refresh.machine import Refresh
from secondaryd.transfer.refresh.news import News
from secondaryd.transfer.refresh.questions import Method
from secondaryd.wire.constants import AXFR, BADVERS, IXFR, SERVFAIL
from secondaryd.zone.errors import BrokenHistory
from tests.transfer.simulation.runs import failures


class Fault(NamedTuple):
    put_back: Callable
    harness: str
    seed: int
    rule: str


FAULTS = {}


def fault(harness, seed, rule):
    def register(put_back):
        FAULTS[put_back.__name__] = Fault(put_back, harness, seed, rule)
        return put_back

    return register


def _wrap(patch, owner, name, wrapper):
    """`wrapper` is given the original, and then its arguments."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments, **keywords: wrapper(original, *arguments, **keywords))


def _wrap_handler(patch, kind, wrapper):
    original = machine._HANDLERS[kind]
    patch.setitem(machine._HANDLERS, kind, lambda refresh, event: wrapper(original, refresh, event))


def _drop(refresh, contact):
    refresh._actions.append(events.Cancel(contact))
    contact.phase, contact.due = IDLE, min(contact.due, refresh._now + refresh._pause(1))


@fault("machine", 1216, "Progress")
def notify_restarts_the_questions_under_way(patch):
    """A busy zone whose primary is distant stayed at serial 1."""

    def notified(original, refresh, event):
        for contact in refresh.contacts:
            if contact.phase is ASKING:
                _drop(refresh, contact)
        original(refresh, event)

    _wrap_handler(patch, events.Notified, notified)


@fault("machine", 140, "Progress")
def no_axfr_after_ixfr_beside_a_refusing_primary(patch):
    def failed(original, refresh, event):
        contact = event.primary
        is_ixfr = contact.phase in (QUEUED, RECEIVING) and contact.method.rtype == IXFR
        if is_ixfr and any(other.failed_transfers for other in refresh.contacts if other is not contact):
            refresh._fail(contact, event.cause)
        else:
            original(refresh, event)

    _wrap_handler(patch, events.Failed, failed)


@fault("machine", 111, "Progress")
def notify_leaves_out_a_primary_that_was_down(patch):
    def notified(original, refresh, event):
        down = {one: one.due for one in refresh.contacts if one.error and one not in event.sources}
        original(refresh, event)
        for contact in down:
            contact.due = refresh._now + refresh._pause(0)

    _wrap_handler(patch, events.Notified, notified)


@fault("machine", 149, "News")
def the_old_serial_confirmed_ends_the_pursuit(patch):
    patch.setattr(Refresh, "_is_pursuing", lambda refresh: False)


@fault("machine", 0, "Honesty")
def the_serial_in_notify_is_ignored(patch):
    patch.setattr(News, "with_serial", lambda news, serial, source, now: news)


@fault("machine", 32, "Honesty")
def an_interrupted_command_succeeds(patch):
    def configured(original, refresh, event):
        for command in refresh._commands.waiting:
            refresh._finish(command, None)
        original(refresh, event)

    _wrap_handler(patch, events.Configured, configured)


@fault("machine", 471, "Economy")
def notify_from_others_is_not_held_back(patch):
    def notified(original, refresh, event):
        for contact in () if event.sources else refresh.contacts:
            contact.not_before, contact.misses = -math.inf, 0
        original(refresh, event)

    _wrap_handler(patch, events.Notified, notified)


@fault("machine", 18, "Tolerance")
def a_refused_soa_query_ends_the_attempt(patch):
    def next_method(original, failed, cause, **how):
        method = original(failed, cause, **how)
        return method if method and method.rtype == failed.rtype else None

    _wrap(patch, machine, "next_for_serial", next_method)


@fault("machine", 4, "Tolerance")
def badvers_is_final(patch):
    def dislikes(original, failed, cause):
        return original(failed, cause) and cause.rcode != BADVERS

    _wrap(patch, questions, "_dislikes_edns", dislikes)


@fault("stack", 12, "Expiry")
def a_file_zone_made_secondary_never_expires(patch):
    patch.setattr(zone_list, "_ageing", lambda header, since: header)


@fault("stack", 6, "Isolation")
def primaries_share_one_queue(patch):
    patch.setattr(quota, "places_for", lambda running, free: free)


@fault("machine", 820, "Identity")
def a_transfer_outlives_its_settings(patch):
    def configured(original, refresh, event):
        busy = [contact for contact in refresh.contacts if contact.phase is RECEIVING]
        original(refresh, event)
        refresh.contacts += tuple(contact for contact in busy if contact not in refresh.contacts)

    _wrap_handler(patch, events.Configured, configured)
    patch.setitem(machine._HANDLERS, events.Paused, lambda refresh, event: None)
    patch.setattr(Refresh, "_paused", lambda refresh, event: None)


@fault("stack", 138, "Identity")
def ixfr_starts_from_a_serial_that_had_two_contents(patch):
    def steps_since(txn, origin, serial):
        steps = journal.history(txn, origin).steps
        starts = [index for index, step in enumerate(steps) if step.serial == serial]
        return steps[starts[-1] :] if starts else []

    patch.setattr(journal, "steps_since", steps_since)


@fault("stack", 14, "Identity")
def an_ixfr_may_add_what_we_hold(patch):
    def add(original, *arguments):
        with contextlib.suppress(BrokenHistory):
            original(*arguments)

    _wrap(patch, Patch, "add", add)


# These two were never released. They guard the rule that matters most.


@fault("machine", 1, "Expiry")
def the_expire_option_is_ignored(patch):
    patch.setattr(timers, "granted", lambda word, soa_expire, min_expire: word.asked_at + soa_expire)


@fault("machine", 3, "Expiry")
def servfail_leads_to_a_transfer(patch):
    def next_method(original, failed, cause, **how):
        is_servfail = isinstance(cause, Refusal) and cause.rcode == SERVFAIL
        return Method(AXFR) if is_servfail else original(failed, cause, **how)

    _wrap(patch, machine, "next_for_serial", next_method)


def first_catch(name):
    """The first failure under the fault's own rule. A change of timing in the code can spoil its usual seed."""
    put_back, harness, seed, rule = FAULTS[name]
    seeds = [seed, *range(3000 if harness == "machine" else 300)]
    with pytest.MonkeyPatch.context() as patch:
        put_back(patch)
        return next((failure for failure in failures(harness, seeds) if failure.rule == rule), None)


if __name__ == "__main__":
    for name in sys.argv[1:] or FAULTS:
        caught = first_catch(name)
        print(name, caught and f"{caught.seed} {caught.cause}", flush=True)
