"""How much time has passed since a backup was taken, perhaps on another machine or under another wall clock."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from secondaryd.store.clock import ClockReading
from secondaryd.wire.constants import TSIG_FUDGE

TOLERATED_SKEW = TSIG_FUDGE  # As much as TSIG allows between two machines' clocks


class Stamp(NamedTuple):
    """When a backup was taken, on the store's clock and the machine's clocks; and on which machine, if known."""

    reading: ClockReading
    machine: bytes


def this_machine() -> bytes:
    """Machines that were made from one image can share an id, so the name counts too."""
    with suppress(OSError):
        if ident := Path("/etc/machine-id").read_bytes().strip():
            return hashlib.sha256(b"secondaryd " + ident + os.fsencode(os.uname().nodename)).digest()
    return b""


def age_of(then: Stamp, now: Stamp) -> float | None:
    """The longest time that any clock shows. None if the wall clock is the only measure, and is plainly wrong.

    After a reboot the uptime is the least that can have passed. Another machine's uptime says nothing.
    """
    by_wall = now.reading.wall - then.reading.wall
    if then.reading.boot_id and then.reading.boot_id == now.reading.boot_id:
        return max(by_wall, now.reading.uptime - then.reading.uptime, 0.0)
    if by_wall < -TOLERATED_SKEW:
        return None
    return max(by_wall, now.reading.uptime if then.machine and then.machine == now.machine else 0.0)
