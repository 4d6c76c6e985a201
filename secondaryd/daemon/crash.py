"""After a fatal signal. LMDB aborts on some damaged pages, so only the next start can tell the operator why."""

import faulthandler
import os
from contextlib import suppress
from pathlib import Path

from secondaryd import log
from secondaryd.daemon.restart import stand_in
from secondaryd.store.errors import DamagedStore
from secondaryd.store.lmdb.database import FILE_NAME
from secondaryd.store.lmdb.examination import is_damaged

REPORT_NAME = "crash"
_MAX_REPORT = 2000


def watch(state_dir: Path) -> None:
    """If the last run crashed, read the whole store; then prepare to record a new crash. Raises DamagedStore."""
    try:
        descriptor = os.open(state_dir / REPORT_NAME, os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW, 0o600)
    except OSError:  # The disk may be full or read-only.
        check_store_after_crash(state_dir)
        return
    with suppress(OSError):
        if report := os.read(descriptor, _MAX_REPORT):
            log.error("the last run crashed", report=report.decode(errors="replace"))
            stand_in.ask_for_time()
            _check_store(state_dir)
            os.ftruncate(descriptor, 0)
        faulthandler.enable(descriptor, all_threads=False)


def check_store_after_crash(state_dir: Path) -> None:
    """What `watch` would find, with nothing changed. Raises DamagedStore."""
    with suppress(OSError):
        if (state_dir / REPORT_NAME).stat().st_size:
            _check_store(state_dir)


def _check_store(state_dir: Path) -> None:
    if (store := state_dir / FILE_NAME).exists() and is_damaged(state_dir):
        raise DamagedStore(str(store), "some of its pages cannot be read")
