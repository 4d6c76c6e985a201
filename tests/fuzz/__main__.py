"""Coverage-guided fuzzing. It needs atheris, and with --asan also clang and its runtime (libclang-rt-dev).

Targets run in a copy of the tree: uncompiled, so that atheris sees every branch, or with --asan compiled with
AddressSanitizer and coverage counters. Each keeps its corpus, log and findings in FOLDER/TARGET. To keep a finding
as a test, copy its input to tests/fuzz/findings/TARGET/ under a name that says what it shows.
"""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.fuzz import TARGETS
from tests.fuzz.guided import PROGRESS

ROOT = Path(__file__).resolve().parents[2]
SANITIZE = "-fsanitize=address,fuzzer-no-link"


def copy_tree(tree, asan):
    """Times are kept, so a second build compiles only what has changed."""
    for package in "secondaryd", "tests":
        ignored = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.copytree(ROOT / package, tree / package, ignore=ignored, dirs_exist_ok=True)
    if asan:
        for name in "setup.py", "pyproject.toml", "README.md", "LICENSE":
            shutil.copy2(ROOT / name, tree)
        tools = {"CC": "clang", "CFLAGS": f"{SANITIZE} -w", "LDSHARED": "clang -shared"}
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(build, cwd=tree, env=os.environ | tools, check=True)


def sanitized():
    """Python's own allocator would hide small objects from AddressSanitizer."""
    runtime = Path(importlib.util.find_spec("atheris").origin).parents[1] / "asan_with_fuzzer.so"
    options = "detect_leaks=0:quarantine_size_mb=64:malloc_context_size=2"
    return {"LD_PRELOAD": str(runtime), "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": options}


def fuzz(name, tree, folder, seconds, asan):
    """Returns whether it found nothing."""
    for part in "findings", "scratch":
        shutil.rmtree(folder / part, ignore_errors=True)
    for part in "findings", "scratch", "corpus":
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / "progress").write_bytes(bytes(PROGRESS.size))
    command = [sys.executable, "-m", "tests.fuzz.guided", name, folder, str(seconds)]
    with open(folder / "log", "wb") as log:
        status = subprocess.call(
            command, cwd=tree, env=os.environ | (sanitized() if asan else {}), stdout=log, stderr=log
        )
    progress = (folder / "progress").read_bytes()
    runs, used, size = PROGRESS.unpack_from(progress)
    if status:
        (folder / "findings" / "fatal").write_bytes(progress[PROGRESS.size :][:size])
    findings = sorted(path for path in (folder / "findings").iterdir() if not path.suffix)
    build = "AddressSanitizer" if asan else "uncompiled"
    print(f"{name} ({build}): {used:.0f} s of CPU time, {runs:,} executions, {len(findings)} findings", flush=True)
    for path in findings:
        print(f"  {path}: see {path.with_suffix('.txt') if path.with_suffix('.txt').exists() else folder / 'log'}")
    return not findings


def main():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"default: all that apply of {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=float, default=600, help="CPU time for each target (default: 600)")
    parser.add_argument("--asan", action="store_true", help="fuzz the compiled modules, under AddressSanitizer")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "fuzz", help="default: build/fuzz")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"no target {min(unknown)}; there are {', '.join(TARGETS)}")
    if not importlib.util.find_spec("atheris"):
        parser.error("atheris is not installed: pip install atheris")
    if options.asan and not shutil.which("clang"):
        parser.error("--asan needs clang and its runtime: apt-get install clang libclang-rt-dev")
    folder = options.folder.resolve()
    tree = folder / ("tree-asan" if options.asan else "tree")
    copy_tree(tree, options.asan)
    names = options.targets or [name for name, compiled in TARGETS.items() if compiled or not options.asan]
    clean = [fuzz(name, tree, folder / name, options.seconds, options.asan) for name in names]
    sys.exit(not all(clean))


if __name__ == "__main__":
    main()
