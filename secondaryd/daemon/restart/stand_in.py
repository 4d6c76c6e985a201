"""What the first main process becomes after a restart. It runs as a script, with the standard library alone.

systemd, a container runtime or a shell watches the process that it started, and takes its end for the daemon's.
So that process stays. It passes signals on to whichever process is main now, and ends with that one's status.

One pair of sockets outlasts all restarts. Through it the stand-in sends signal numbers, and is told the id of each
new main process. If the stand-in is killed, main sees the socket close, and stops.
"""

import os
import signal
import socket
import sys
from contextlib import suppress
from typing import NoReturn

_PASSED_ON = {signal.SIGHUP, signal.SIGINT, signal.SIGTERM}
_AWAITED = {*_PASSED_ON, signal.SIGCHLD}
_TIME_FOR_OTHERS = 5.0
_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> None:
    """A later main process is the child of one that leaves. It must then become ours, or its status would be lost."""
    import ctypes

    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1), *[ctypes.c_ulong(0)] * 3)


def hold_signals() -> None:
    """They wait until `run` takes them, across an exec too."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)


def pass_on(channel: socket.socket, number: int) -> None:
    with suppress(OSError):
        channel.send(bytes([number]), socket.MSG_DONTWAIT)


def become(channel: socket.socket) -> NoReturn:
    """A new program gives back the old daemon's memory and sockets. If the upgrade has removed it, we do without."""
    channel.set_inheritable(True)
    if os.path.exists(__file__):
        with suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-P", "-S", __file__, str(channel.fileno())])
    os.closerange(3, channel.fileno())
    os.closerange(channel.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    os._exit(run(channel))


def run(channel: socket.socket) -> int:
    main, statuses = 0, dict[int, int]()
    while True:
        has_children = _reap(statuses)
        with suppress(OSError):
            while message := channel.recv(8, socket.MSG_DONTWAIT):
                main = int.from_bytes(message)
        if main in statuses or not has_children:
            break
        statuses.clear()
        if (number := signal.sigwait(_AWAITED)) in _PASSED_ON:
            pass_on(channel, number)
    while _reap({}) and signal.sigtimedwait({signal.SIGCHLD}, _TIME_FOR_OTHERS):  # They may still have the ports.
        pass
    status = statuses.get(main, 1)
    return status if status >= 0 else 128 - status


def _reap(statuses: dict[int, int]) -> bool:
    """Returns whether any children are left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return False
    return True


if __name__ == "__main__":
    sys.exit(run(socket.socket(fileno=int(sys.argv[1]))))
