"""What the first main process becomes after a restart. It runs as a script, with the standard library alone.

systemd, a container runtime or a shell watches the process that it started, and takes its end for the daemon's.
So that process stays. It passes signals on to whichever process is main now, and ends with that one's status.

One pair of sockets outlasts all restarts. Through it the stand-in sends signal numbers, and is told the id of each
new main process, and that main is alive. If the stand-in is killed, main sees the socket close, and stops.

systemd listens only to the process that it started, so all that is said to it is in this module.
"""

import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

_PASSED_ON = {signal.SIGHUP, signal.SIGINT, signal.SIGTERM}
_AWAITED = {*_PASSED_ON, signal.SIGCHLD}
_ALIVE = b"\0"
_TIME_FOR_OTHERS = 5.0
_ASK_FOR_TIME_EVERY = 5.0
_PR_SET_CHILD_SUBREAPER = 36


def tell_systemd(state: str) -> None:
    """sd_notify(3). Without systemd it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def ask_for_time() -> None:
    """Another minute to start in."""
    tell_systemd("EXTEND_TIMEOUT_USEC=60000000")


@contextmanager
def taking_time() -> Iterator[None]:
    """While the block runs, systemd does not give up waiting for the start."""
    if not os.environ.get("NOTIFY_SOCKET"):
        yield
        return
    import threading

    is_done = threading.Event()

    def ask() -> None:
        while not is_done.wait(_ASK_FOR_TIME_EVERY):
            ask_for_time()

    asking = threading.Thread(target=ask)
    asking.start()
    try:
        yield
    finally:
        is_done.set()
        asking.join()


def watchdog_interval() -> float | None:
    """With WatchdogSec, how often to report. A report can wait as long again in the stand-in."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 4e6 or None if microseconds.isdecimal() else None


def report_alive(channel: socket.socket | None) -> None:
    """To systemd's watchdog, through the stand-in if there is one."""
    if channel:
        with suppress(OSError):
            channel.send(_ALIVE, socket.MSG_DONTWAIT)
    else:
        tell_systemd("WATCHDOG=1")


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
    channel.setblocking(False)
    signal.set_wakeup_fd(channel.fileno())  # Until the exec, an idle thread may take a signal. This passes it on.
    for number in _PASSED_ON:
        signal.signal(number, lambda *_: None)
    if os.path.exists(__file__):
        with suppress(OSError):
            os.execv(sys.executable, [sys.executable, "-P", "-S", __file__, str(channel.fileno())])
    os.closerange(3, channel.fileno())
    os.closerange(channel.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    os._exit(run(channel))


def run(channel: socket.socket) -> int:
    main, statuses, interval = 0, dict[int, int](), watchdog_interval()
    while True:
        has_children = _reap(statuses)
        with suppress(OSError):
            while message := channel.recv(8, socket.MSG_DONTWAIT):
                if message == _ALIVE:
                    report_alive(None)
                else:
                    main = int.from_bytes(message)
        if main in statuses or not has_children:
            break
        statuses.clear()
        taken = signal.sigtimedwait(_AWAITED, interval) if interval else signal.sigwaitinfo(_AWAITED)
        if taken and taken.si_signo in _PASSED_ON:
            pass_on(channel, taken.si_signo)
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
