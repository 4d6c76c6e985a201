"""The two places where a zone's primaries meet: whose transfer starts, and whose version is committed. No I/O.

A transfer that is under way is never given up for another. If it is slow, another runs beside it.
"""

import math
from collections.abc import Sequence

from secondaryd.transfer.refresh import timers
from secondaryd.transfer.refresh.contact import (
    ASKING,
    COMMITTING,
    IDLE,
    QUEUED,
    READY,
    RECEIVING,
    RENEWING,
    TRANSFERRING,
    Contact,
)
from secondaryd.wire.serial import is_newer


def best_ready(contacts: Sequence[Contact]) -> Contact | None:
    best = None
    for contact in contacts:
        if contact.phase is READY and (best is None or _is_better(contact, best)):
            best = contact
    return best


def _is_better(one: Contact, other: Contact) -> bool:
    """First the one whose transfers have been failing least, then the one with the newer serial."""
    assert one.reply and other.reply
    if one.failed_transfers != other.failed_transfers:
        return one.failed_transfers < other.failed_transfers
    return is_newer(one.reply.serial, other.reply.serial)


def start_time(ready: Contact, contacts: Sequence[Contact], now: float, *, has_copy: bool) -> float:
    """A serial that is no newer than ours also waits a little for the primaries that have yet to answer."""
    start_at, goes_back = -math.inf, has_copy and ready.ahead is None
    for other in contacts:
        if other.phase in (QUEUED, RECEIVING):
            start_at = max(start_at, other.patient_until)
        elif other.phase in TRANSFERRING:
            return math.inf
        elif goes_back and (other.phase is ASKING or (other.phase is IDLE and other.due <= now + timers.HEAD_START)):
            start_at = max(start_at, ready.began_at + timers.PATIENCE)
    return start_at


def may_commit(received: Contact, contacts: Sequence[Contact]) -> bool:
    """One at a time. And an expired zone that is just being renewed has no more reason to go back to a lower serial."""
    blocking = (COMMITTING, RENEWING) if received.ahead is None else (COMMITTING,)
    return not any(other.phase in blocking for other in contacts)
