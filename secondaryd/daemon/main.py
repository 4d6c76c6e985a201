"""The daemon's entry point. Workers are answering from the store before the rest of the program has loaded."""

import gc
import os
import signal
import sys
from contextlib import ExitStack

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.daemon import host
from secondaryd.daemon.startup import start


def run(config: Config) -> int:
    """Run until SIGTERM or SIGINT. Raises SecondarydError if it cannot start."""
    gc.disable()
    log.configure(config.log.format, config.log.level)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    os.umask(0o077)
    host.raise_descriptor_limit()
    with ExitStack() as stack:
        started = start(config, stack)

        import trio

        from secondaryd.daemon.service import Service

        trio.run(Service(started).run)
    return 0
