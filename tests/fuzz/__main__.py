"""Coverage-guided fuzzing. It needs atheris, and with --asan also clang, its runtime (libclang-rt-dev) and llvm.

Targets run in a copy of the tree: uncompiled, or with --asan compiled with AddressSanitizer and coverage counters.
Each keeps its corpus, log, findings and the lines that it missed in FOLDER/TARGET. To keep a finding as a test, copy
its input to tests/fuzz/findings/TARGET/ under a name that says what it shows.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.fuzz import TARGETS
from tests.fuzz.guided import PROGRESS
from tests.fuzz.lines import compiled_lines
from tests.fuzz.tree import ROOT, compile_sanitized, copy_source, sanitizer_environment

ONLY_COMPILED = "frames", "pages", "shortcut"
ROW = "{:<18} {:>8} {:>12} {:>9} {:>14} {:>5} {:>9}"


def fuzz(name, tree, folder, seconds, environment):
    """Prints the target's row of the table, and returns whether it found nothing."""
    for part in "findings", "scratch", "counts":
        shutil.rmtree(folder / part, ignore_errors=True)
    for part in "findings", "scratch", "corpus":
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / "progress").write_bytes(bytes(PROGRESS.size))
    (folder / "lines.json").write_text("{}")
    command = [sys.executable, "-m", "tests.fuzz.guided", name, folder, str(seconds)]
    environment = os.environ | environment | {"GCOV_PREFIX": str(folder / "counts")}
    with open(folder / "log", "wb") as log:
        status = subprocess.call(command, cwd=tree, env=environment, stdout=log, stderr=log)
    progress = (folder / "progress").read_bytes()
    runs, used, size = PROGRESS.unpack_from(progress)
    if status:
        (folder / "findings" / "fatal").write_bytes(progress[PROGRESS.size :][:size])
    findings = sorted(path for path in (folder / "findings").iterdir() if not path.suffix)
    reached, lines = count_lines(folder)
    figures = f"{used:.0f}", f"{runs:,}", f"{runs / (used or 1):,.0f}", f"{reached:,}/{lines:,}"
    report = [ROW.format(name, *figures, f"{reached / (lines or 1):.0%}", len(findings))]
    for path in findings:
        explanation = path.with_suffix(".txt")
        report.append(f"  {path}: see {explanation if explanation.exists() else folder / 'log'}")
    print("\n".join(report), flush=True)
    return not findings


def count_lines(folder):
    """How many lines ran, of how many. The file "missed" gets the others."""
    files = json.loads((folder / "lines.json").read_text()) | compiled_lines(folder / "counts")
    with open(folder / "missed", "w") as report:
        for file, lines in sorted(files.items()):
            missed = sorted(int(line) for line, has_run in lines.items() if not has_run)
            print(f"{file}: {len(lines) - len(missed)}/{len(lines)}", *missed, file=report)
    return sum(sum(lines.values()) for lines in files.values()), sum(map(len, files.values()))


def read_options():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"default: all that apply of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=float, default=600, help="CPU time for each target (default: 600)")
    parser.add_argument("--asan", action="store_true", help="fuzz the compiled modules, under AddressSanitizer")
    parser.add_argument("--jobs", type=int, default=1, help="processes at a time (default: 1)")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "fuzz", help="default: build/fuzz")
    options = parser.parse_args()
    usable = [name for name in TARGETS if options.asan or name not in ONLY_COMPILED]
    for name in options.targets:
        if name not in TARGETS:
            parser.error(f"no target {name}; there are {', '.join(TARGETS)}")
        if name not in usable:
            parser.error(f"{name} reads only compiled code, so it needs --asan")
    if not importlib.util.find_spec("atheris"):
        parser.error("atheris is not installed: .venv/bin/pip install atheris")
    if options.asan and not (shutil.which("clang") and shutil.which("llvm-cov")):
        parser.error("--asan needs clang, its runtime and llvm-cov: apt-get install clang libclang-rt-dev llvm")
    options.targets = options.targets or usable
    return options


def main():
    options = read_options()
    folder = options.folder.resolve()
    tree = folder / ("tree-asan" if options.asan else "tree")
    copy_source(tree)
    if options.asan:
        compile_sanitized(tree, options.jobs)
    environment = sanitizer_environment() if options.asan else {}
    print(ROW.format("Target", "CPU s", "Executions", "A second", "Lines", "", "Findings"), flush=True)
    with ThreadPoolExecutor(options.jobs) as pool:
        runs = [pool.submit(fuzz, name, tree, folder / name, options.seconds, environment) for name in options.targets]
    sys.exit(not all(run.result() for run in runs))


if __name__ == "__main__":
    main()
