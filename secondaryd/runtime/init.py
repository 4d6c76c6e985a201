"""Leaving our process id behind: the program goes on in a child, and the first process does what an init does.

In a container the first process inherits every orphan, and another container may have the same ids as ours.
"""

import os
import signal
import sys
from typing import NoReturn

_PASSED_ON = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_AWAITED = {*_PASSED_ON, signal.SIGCHLD}
_SENT_BY_TERMINAL = 0x80  # SI_KERNEL
_PR_SET_PDEATHSIG = 1


def continue_in_child() -> None:
    """Returns only in the child, whose exit status becomes the parent's. No other thread may be running."""
    import ctypes

    sys.stdout.flush()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    if child := os.fork():
        _watch(child)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL), *[ctypes.c_ulong(0)] * 3)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _watch(child: int) -> NoReturn:
    while True:
        ended, status = os.waitpid(-1, os.WNOHANG)
        if ended == child:
            code = os.waitstatus_to_exitcode(status)
            os._exit(code if code >= 0 else 128 - code)
        if not ended:
            taken = signal.sigwaitinfo(_AWAITED)
            if taken.si_signo in _PASSED_ON and taken.si_code != _SENT_BY_TERMINAL:  # A terminal tells the child too.
                os.kill(child, taken.si_signo)
