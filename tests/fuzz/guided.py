"""One target under atheris, in the process that `python -m tests.fuzz` starts for it."""

import faulthandler
import gc
import hashlib
import json
import mmap
import os
import signal
import struct
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import FunctionType

from tests.fuzz.lines import Coverage, is_compiled, modules_in, name_of
from tests.fuzz.tree import ROOT

MAX_INPUT = 4096
HANG = 10  # Seconds of CPU time, so that a busy or suspended machine is not taken for a hang.
MEMORY_MB = 1024
ALLOCATION_MB = 256
LOOK_INTERVAL = 0.1  # Reading the CPU time is a system call, which costs more than some inputs do.
# The file "progress": executions, seconds of CPU time, and the input being tried. It outlasts any kind of crash.
PROGRESS = struct.Struct("!QdI")


class Session:
    """An exception is saved in `findings`, once for each place that raises it, and the run goes on."""

    def __init__(self, target, coverage, folder, seconds):
        self._target = target
        self._coverage = coverage
        self._folder = folder
        self._seconds = seconds
        self._started = time.process_time()
        self._used = 0.0
        self._next_look = 0.0
        self._runs = 0
        self._seen = set()
        (folder / "progress").write_bytes(bytes(PROGRESS.size + (1 << 16)))
        with open(folder / "progress", "r+b") as file:
            self._progress = mmap.mmap(file.fileno(), 0)

    def __call__(self, data):
        if time.monotonic() > self._next_look:
            self._look_at_the_time()
        self._runs += 1
        self._progress[: PROGRESS.size + len(data)] = PROGRESS.pack(self._runs, self._used, len(data)) + data
        try:
            self._target.try_input(data)
        except Exception as error:
            if self._target.loop.has_ended:
                raise
            self._save(data, error)

    def _look_at_the_time(self):
        self._used = time.process_time() - self._started
        self._next_look = time.monotonic() + LOOK_INTERVAL
        signal.setitimer(signal.ITIMER_PROF, HANG)
        if self._used >= self._seconds:
            self._progress[: PROGRESS.size] = PROGRESS.pack(self._runs, self._used, 0)
            self._count_lines()
            os._exit(0)

    def _count_lines(self):
        """The corpus has an input for each branch that was taken, so only that need be traced."""
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.alarm(0)  # libFuzzer's own
        with self._coverage.tracing():
            for path in sorted((self._folder / "corpus").iterdir()):
                with suppress(Exception):  # It has been saved.
                    self._target.try_input(path.read_bytes())
        self._coverage.write_counts()
        (self._folder / "lines.json").write_text(json.dumps(self._coverage.lines))

    def _save(self, data, error):
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        name = hashlib.sha256(repr((type(error), places[-2:])).encode()).hexdigest()[:10]
        if name not in self._seen:
            self._seen.add(name)
            findings = self._folder / "findings"
            (findings / name).write_bytes(data)
            (findings / f"{name}.txt").write_text("".join(traceback.format_exception(error)), errors="replace")


def instrument(modules, atheris):
    """The plain ones among them. The compiler has seen to the others, which must be loaded before libFuzzer starts."""
    for module in modules:
        if is_compiled(module) or (ROOT / f"{module}.py").exists():
            import_module(name_of(module))
    files = {str(ROOT / f"{module}.py") for module in modules}
    for one in gc.get_objects():
        if type(one) is FunctionType and one.__code__.co_filename in files:
            atheris.instrument_func(one)


def main(name, folder, seconds):
    import atheris

    from tests.fuzz.base import open_target

    faulthandler.register(signal.SIGPROF, chain=True)
    with open_target(name, Path(tempfile.mkdtemp(dir=folder / "scratch"))) as target:
        for number, seed in enumerate(target.seeds):
            (folder / "corpus" / f"seed-{number}").write_bytes(seed)
        modules = modules_in(target.reads)
        instrument(modules, atheris)
        coverage = Coverage(modules)
        gc.freeze()
        flags = [f"-max_len={MAX_INPUT}", f"-rss_limit_mb={MEMORY_MB}", f"-malloc_limit_mb={ALLOCATION_MB}"]
        flags += ["-detect_leaks=0", "-print_funcs=0", f"-artifact_prefix={folder}/findings/"]
        flags += ["-report_slow_units=1200"]  # It counts wall time.
        atheris.Setup([name, *flags, str(folder / "corpus")], Session(target, coverage, folder, seconds).__call__)
        atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]))
