import pytest

from secondaryd.store.backup.age import Stamp, age_of
from secondaryd.store.clock import ClockReading


@pytest.mark.parametrize(
    ("wall", "uptime", "boot", "machine", "age"),
    [
        (5030, 130, b"same", b"ours", 30),
        (1000, 130, b"same", b"ours", 30),  # The clock was set back, but the kernel has counted.
        (9000, 130, b"same", b"ours", 4000),
        (9000, 20, b"next", b"ours", 4000),
        (5010, 700, b"next", b"ours", 700),  # It was set back a little, across a reboot.
        (5010, 9e6, b"other", b"theirs", 10),  # Another machine has been up for months.
        (5010, 9e6, b"other", b"", 10),
        (4990, 9e6, b"other", b"theirs", 0),
        (1000, 20, b"next", b"ours", None),
        (1000, 9e6, b"other", b"theirs", None),
    ],
)
def test_the_age_of_a_backup(wall, uptime, boot, machine, age):
    then = Stamp(ClockReading(now=777, wall=5000, uptime=100, boot_id=b"same"), b"ours")
    assert age_of(then, Stamp(ClockReading(0, wall, uptime, boot), machine)) == age
