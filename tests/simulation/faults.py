"""Faults that secondaryd once had, or could have, each planted to show that the simulation can fail.

A fault replaces a rule, which is a public function, or it distorts what goes into `Refresh.on` and what comes out.
None knows a private name, so the code can be rearranged under them. Each has the harness and a seed that catch it,
and the rule that is then broken. `python -m tests.simulation.faults` finds new seeds.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import pytest

from secondaryd.config.remotes import Remote
from secondaryd.daemon import daemon
from secondaryd.downstream import inquiry, replies
from secondaryd.fanout.outbox import queueing
from secondaryd.fanout.send.watch import Watch
from secondaryd.peers import quota
from secondaryd.peers.faults import NoConnection, Refusal
from secondaryd.refresh import diagnosis, events, follower, questions, steps, wanted
from secondaryd.refresh.machine import Refresh
from secondaryd.refresh.questions import Method
from secondaryd.store.data import detours, journal
from secondaryd.store.data import patch as stored_patch
from secondaryd.store.tables import WORDS, Hold
from secondaryd.wire.constants import AXFR, BADVERS, IXFR, SERVFAIL
from secondaryd.wire.fleet import FleetOption, Word
from secondaryd.zones import expiry, report, words
from secondaryd.zones.events import Published
from secondaryd.zones.relisting import Relisted
from tests.simulation import bare
from tests.simulation.runs import failures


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


def _wrap_on(patch, wrapper):
    """As `_wrap` for `Refresh.on`. A compiled class cannot be changed, so its users get a subclass."""

    class Distorted(Refresh):
        def on(self, event, now):
            return wrapper(Refresh.on, self, event, now)

    for module in follower, bare:
        patch.setattr(module, "Refresh", Distorted)


def _distort(patch, kind, wrapper):
    """`wrapper` stands in for `Refresh.on`, for one kind of event. It is given the original first."""

    def on(original, refresh, event, now):
        return wrapper(original, refresh, event, now) if isinstance(event, kind) else original(refresh, event, now)

    _wrap_on(patch, on)


@fault("machine", 1216, "Progress")
def notify_restarts_the_questions_under_way(patch):
    """A busy zone whose primary is distant stayed at serial 1."""

    def notified(on, refresh, event, now):
        again = []
        for one in refresh.primaries:
            if isinstance(one.step, steps.Asking):
                again += events.Cancel(one), events.AskSerial(one, one.step.method, one.query_priority())
        return again + on(refresh, event, now)

    _distort(patch, events.Notified, notified)


@fault("machine", 140, "Progress")
def no_axfr_after_ixfr_beside_a_refusing_primary(patch):
    def failed(on, refresh, event, now):
        step = event.primary.step
        is_ixfr = isinstance(step, steps.Receiving) and step.method.rtype == IXFR
        if is_ixfr and any(other.failed_transfers for other in refresh.primaries if other is not event.primary):
            event = event._replace(cause=NoConnection.like(event.cause))
        return on(refresh, event, now)

    _distort(patch, events.Failed, failed)


@fault("machine", 111, "Progress")
def notify_leaves_out_a_primary_that_was_down(patch):
    def notified(on, refresh, event, now):
        down = [one for one in refresh.primaries if one.fault and one not in event.sources]
        actions = on(refresh, event, now)
        for one in down:
            one.due = now + 300
        return actions

    _distort(patch, events.Notified, notified)


@fault("machine", 149, "News")
def the_old_serial_confirmed_ends_the_pursuit(patch):
    patch.setattr(wanted, "is_pursuing", lambda stored, announced: False)


@fault("machine", 5, "Honesty")
def the_serial_in_notify_is_ignored(patch):
    _distort(patch, events.Notified, lambda on, refresh, event, now: on(refresh, event._replace(serial=None), now))


@fault("stack", 0, "Honesty")
def a_zone_is_current_between_the_attempts_for_a_newer_serial(patch):
    patch.setattr(diagnosis, "fault", lambda primaries, announced, is_pursuing: None)
    patch.setattr(report, "is_left_behind", lambda source: False)


@fault("machine", 32, "Honesty")
def an_interrupted_command_succeeds(patch):
    waiting = defaultdict(list)

    def on(original, refresh, event, now):
        callers, actions = waiting[refresh], original(refresh, event, now)
        if isinstance(event, events.Commanded):
            callers.append(event.caller)
        if isinstance(event, events.Configured):
            actions += [events.Finish(caller, None) for caller in callers]
        for action in [action for action in actions if isinstance(action, events.Finish)]:
            callers.remove(action.caller) if action.caller in callers else actions.remove(action)
        return actions

    _wrap_on(patch, on)


@fault("machine", 471, "Economy")
def notify_from_others_is_not_held_back(patch):
    def notified(on, refresh, event, now):
        for one in () if event.sources else refresh.primaries:
            one.not_before, one.misses = -math.inf, 0
        return on(refresh, event, now)

    _distort(patch, events.Notified, notified)


@fault("machine", 18, "Tolerance")
def a_refused_soa_query_ends_the_attempt(patch):
    def next_method(original, failed, cause, **how):
        method = original(failed, cause, **how)
        return method if method and method.rtype == failed.rtype else None

    _wrap(patch, questions, "next_for_serial", next_method)


@fault("machine", 4, "Tolerance")
def badvers_is_final(patch):
    def dislikes(original, failed, cause):
        return original(failed, cause) and cause.rcode != BADVERS

    _wrap(patch, questions, "dislikes_edns", dislikes)


@fault("stack", 12, "Expiry")
def a_file_zone_made_secondary_never_expires(patch):
    patch.setattr(expiry, "ageing", lambda config, header, since: header)


@fault("stack", 6, "Isolation")
def primaries_share_one_queue(patch):
    patch.setattr(quota, "places_for", lambda running, free: free)


@fault("machine", 890, "Identity")
def a_transfer_outlives_its_settings(patch):
    def on(original, refresh, event, now):
        is_busy = any(isinstance(one.step, steps.Receiving) for one in refresh.primaries)
        return [] if is_busy else original(refresh, event, now)

    _distort(patch, events.Pausing | events.Configured, on)


@fault("stack", 138, "Identity")
def ixfr_starts_from_a_serial_that_had_two_contents(patch):
    def steps_since(txn, origin, serial, most_bytes):
        steps = list(journal.steps(txn, origin))
        starts = [index for index, step in enumerate(steps) if step.serial == serial]
        return steps[starts[-1] :] if starts else []

    patch.setattr(journal, "steps_since", steps_since)


@fault("stack", 14, "Identity")
def an_ixfr_may_add_what_we_hold(patch):
    _wrap(patch, stored_patch, "refuse_edit", lambda refuse, adds, where: adds or refuse(adds, where))


# The rest were never released.


@fault("machine", 1, "Expiry")
def the_expire_option_is_ignored(patch):
    patch.setattr(expiry, "granted", lambda config, soa_expire, asked_at, offered: asked_at + soa_expire)


@fault("machine", 3, "Expiry")
def servfail_leads_to_a_transfer(patch):
    def next_method(original, failed, cause, **how):
        is_servfail = isinstance(cause, Refusal) and cause.rcode == SERVFAIL
        return Method(AXFR) if is_servfail else original(failed, cause, **how)

    _wrap(patch, questions, "next_for_serial", next_method)


@fault("stack", 405, "Freshness")
def caches_are_told_only_of_new_versions(patch):
    def queue_event(original, txn, caches, event, now):
        if isinstance(event, Published):
            original(txn, caches, event, now)

    _wrap(patch, queueing, "queue_event", queue_event)


@fault("stack", 12, "Expiry")
def a_reload_does_not_store_its_list_of_zones(patch):
    def plan_for(original, *arguments):
        plan = original(*arguments)
        return plan._replace(relisting=plan.relisting._replace(stored=Relisted(set(), [])))

    _wrap(patch, daemon, "plan_for", plan_for)


@fault("fleet", 2, "Agreement")
def the_last_word_to_arrive_wins(patch):
    patch.setattr(Word, "is_after", lambda word, other: word != other)


@fault("fleet", 7, "Agreement")
def a_command_trusts_its_own_clock(patch):
    patch.setattr(words, "next_stamp", lambda before, wall: int(wall * 1000))


@fault("fleet", 2, "Agreement")
def a_word_is_not_stored(patch):
    patch.setattr(WORDS, "put", lambda *_: None)


@fault("fleet", 2, "Consent")
def any_primary_with_a_key_is_followed(patch):
    def validate(original, *arguments):
        remote = original(*arguments)
        return replace(remote, follow_rollback=remote.key is not None)

    _wrap(patch, Remote, "validate", validate)


@fault("fleet", 160, "Consent")
def a_release_from_elsewhere_ends_every_hold(patch):
    patch.setattr(Hold, "is_own", False)


@fault("fleet", 2, "Expiry")
def a_restored_version_starts_a_new_timer(patch):
    patch.setattr(expiry, "restored", lambda config, soa_expire, base, had, now: now + soa_expire)


@fault("fleet", 5, "Reach")
def a_word_is_not_passed_on(patch):
    patch.setattr(replies, "FleetOption", lambda digest, word, **_: FleetOption(digest))


@fault("fleet", 17, "Reach")
def only_the_journal_can_restore(patch):
    patch.setattr(wanted, "offers_restored", lambda stored, reply: not stored.must_fetch)


@fault("fleet", 5, "No relapse")
def a_sibling_that_has_yet_to_hear_is_believed(patch):
    def is_wanted(original, stored, primary, reply, *rest, **named):
        is_ahead = stored.header and stored.rollback and stored.header.serial != reply.serial == stored.rollback.undone
        return bool(is_ahead) or original(stored, primary, reply, *rest, **named)

    _wrap(patch, wanted, "is_wanted", is_wanted)
    patch.setattr(Word, "is_restored_in", lambda word, serial, digest: serial in (word.serial, word.undone))


@fault("fleet", 13, "Honesty")
def any_server_that_answers_has_followed(patch):
    patch.setattr(inquiry, "has_followed", lambda zone, reply: True)


@fault("fleet", 284, "Confirmed")
def versions_that_we_never_served_are_not_flushed(patch):
    patch.setattr(detours, "along", lambda *_: [])


@fault("fleet", 17, "Confirmed")
def a_flush_waits_for_no_sibling(patch):
    patch.setattr(Watch, "laggards", lambda watch, serial: [])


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
