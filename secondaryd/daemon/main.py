"""The daemon's entry point. Workers are answering from the store before the rest of the program has loaded."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.daemon import host
from secondaryd.daemon.restart import stand_in
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.daemon.startup import start
from secondaryd.runtime.deferred import deferring

# trio imports these, but needs them only for TLS, or for an unusual host name or C library.
_UNUSED_BY_TRIO = "idna", "shutil", "ssl", "tempfile"


def run(load_config: Callable[[], Config]) -> int:
    """Run until SIGTERM or SIGINT. Raises SecondarydError if it cannot start."""
    gc.disable()  # Until `Service` has started
    predecessor = Predecessor.find()
    try:
        _run(load_config(), predecessor)
    except Exception as error:
        if not (predecessor and predecessor.is_in_charge):
            raise
        predecessor.report(error)  # It tells the operator, and writes the line in the log.
        return 1
    finally:
        log.flush()  # The cause of a failure is printed next, and must come last.
    return 0


def _run(config: Config, predecessor: Predecessor | None) -> None:
    log.configure(config.log.format, config.log.level)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    os.umask(0o077)
    host.raise_descriptor_limit()
    with ExitStack() as stack:
        started = start(config, stack, predecessor)

        with deferring(*_UNUSED_BY_TRIO):
            import trio

        from secondaryd.daemon.service import Service

        service = Service(started, predecessor)
        del started  # Its plan lists every zone.
        channel = trio.run(service.run)
    if channel:
        log.flush()
        stand_in.become(channel)
