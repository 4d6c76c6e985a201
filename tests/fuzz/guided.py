"""One target under atheris, in the process that `python -m tests.fuzz` starts for it."""

import faulthandler
import hashlib
import mmap
import os
import signal
import struct
import sys
import tempfile
import time
import traceback
from pathlib import Path

MAX_INPUT = 4096
HANG = 10  # Seconds of CPU time, so that a busy or suspended machine is not taken for a hang.
MEMORY_MB, ALLOCATION_MB = 1024, 256
# The file "progress": executions, seconds of CPU time, and the input being tried. It outlasts any kind of crash.
PROGRESS = struct.Struct("!QdI")


class Session:
    """An exception is saved in `findings`, once for each place that raises it, and the run goes on."""

    def __init__(self, target, folder, seconds):
        self._target, self._findings, self._seconds = target, folder / "findings", seconds
        self._started, self._runs, self._seen = time.process_time(), 0, set()
        (folder / "progress").write_bytes(bytes(PROGRESS.size + (1 << 16)))
        with open(folder / "progress", "r+b") as file:
            self._progress = mmap.mmap(file.fileno(), 0)

    def __call__(self, data):
        used = time.process_time() - self._started
        self._progress[: PROGRESS.size + len(data)] = PROGRESS.pack(self._runs, used, len(data)) + data
        if used >= self._seconds:
            os._exit(0)
        self._runs += 1
        signal.setitimer(signal.ITIMER_PROF, HANG)
        try:
            self._target.try_input(data)
        except Exception as error:
            self._save(data, error)

    def _save(self, data, error):
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        places = [
            (Path(frame.filename).name, frame.name, frame.line) for frame in traceback.extract_tb(error.__traceback__)
        ]
        name = hashlib.sha256(repr((type(error), places[-2:])).encode()).hexdigest()[:10]
        if name not in self._seen:
            self._seen.add(name)
            (self._findings / name).write_bytes(data)
            (self._findings / f"{name}.txt").write_text("".join(traceback.format_exception(error)), errors="replace")


def main(name, folder, seconds):
    import atheris

    faulthandler.register(signal.SIGPROF, chain=True)
    with atheris.instrument_imports(include=["secondaryd"]):
        from tests.fuzz.base import open_target

        with open_target(name, Path(tempfile.mkdtemp(dir=folder / "scratch"))) as target:
            for number, seed in enumerate(target.seeds):
                (folder / "corpus" / f"seed-{number}").write_bytes(seed)
            flags = f"-max_len={MAX_INPUT} -rss_limit_mb={MEMORY_MB} -malloc_limit_mb={ALLOCATION_MB} -detect_leaks=0"
            flags += " -report_slow_units=1200"  # It counts wall time.
            arguments = [name, *flags.split(), f"-artifact_prefix={folder}/findings/", str(folder / "corpus")]
            atheris.Setup(arguments, Session(target, folder, seconds).__call__)
            atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]))
