"""The copy of the source in which targets run: uncompiled, or compiled under AddressSanitizer.

The second is made from the C files that `make build` has left, so it is the code that ships.
"""

import hashlib
import importlib.util
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
COMPILER = [
    *["clang", "-O1", "-w", "-fPIC", "-fwrapv", "-gline-tables-only", "-DNDEBUG", "--coverage"],
    *["-fsanitize=address", "-fsanitize-coverage=inline-8bit-counters,pc-table"],
    f"-I{sysconfig.get_path('include')}",
]
# Code that runs only at import, and Cython's helpers. libFuzzer would scan their counters after every input.
UNGUIDED = "fun:__pyx_pymod_*\nfun:__Pyx_*\n"
# Elsewhere nearly every comparison is of a reference count or an error code, and tracing those is slow.
FOR_RAW_POINTERS = ["-fsanitize-coverage=trace-cmp"]


def copy_source(tree):
    """What has left the source leaves the copy."""
    for package in "secondaryd", "tests":
        shutil.rmtree(tree / package, ignore_errors=True)
        shutil.copytree(ROOT / package, tree / package, ignore=shutil.ignore_patterns("*.so"))


def compile_sanitized(tree, jobs):
    """Only what has changed is compiled again."""
    modules = [Path(str(path.relative_to(ROOT)).removesuffix(SUFFIX)) for path in ROOT.glob(f"secondaryd/**/*{SUFFIX}")]
    if not modules:
        raise SystemExit("nothing is compiled: run `make build` first")
    (tree / "unguided").write_text(UNGUIDED)
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda module: _compile(tree, module), modules))


def _compile(tree, module):
    stem = tree / "c" / module
    code = (ROOT / "build" / "c" / f"{module}.c").read_bytes()
    command = [*COMPILER, f"-fsanitize-coverage-ignorelist={tree / 'unguided'}"]
    if (ROOT / f"{module}.pyx").exists():
        command += FOR_RAW_POINTERS
    digest = hashlib.sha256(repr(command).encode() + code).hexdigest()
    stamp = stem.with_suffix(".digest")
    if not stamp.exists() or stamp.read_text() != digest:
        stem.parent.mkdir(parents=True, exist_ok=True)
        stem.with_suffix(".c").write_bytes(code)
        subprocess.run([*command, "-c", f"{stem}.c", "-o", f"{stem}.o"], cwd=ROOT, check=True)
        subprocess.run(["clang", "-shared", "--coverage", f"{stem}.o", "-o", f"{stem}.so"], check=True)
        stamp.write_text(digest)
    shutil.copy(f"{stem}.so", tree / f"{module}{SUFFIX}")


def sanitizer_environment():
    """Python's own allocator would hide small objects from AddressSanitizer."""
    runtime = Path(importlib.util.find_spec("atheris").origin).parents[1] / "asan_with_fuzzer.so"
    options = "detect_leaks=0:quarantine_size_mb=64:malloc_context_size=2"
    return {"LD_PRELOAD": str(runtime), "PYTHONMALLOC": "malloc", "ASAN_OPTIONS": options}
