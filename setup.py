"""Compile each module that has a .pxd beside it, and the shims in .pyx files.

Without a C compiler, or with SECONDARYD_PURE set, the same source is installed uncompiled. With one, any error
fails the build.
"""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# Cython's support code, built once. A copy in each module would double the build's time, and cost memory.
RUNTIME = "secondaryd._cython"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": True,
    "annotation_typing": False,  # The annotations are for mypy; C types come from the .pxd files.
    "infer_types": True,
    "auto_pickle": False,  # No compiled class is pickled, and the code for it takes a third of the build's time.
}
# The parameter lets gcc collect its own garbage less often. It does not change the code.
FLAGS = ["-O2", "-g0", "-pipe", "--param=ggc-min-heapsize=400000"]
PROCESSORS = len(os.sched_getaffinity(0))


def can_compile() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    return bool(shutil.which(compiler)) and Path(sysconfig.get_path("include"), "Python.h").exists()


def extensions() -> list[Extension]:
    if os.environ.get("SECONDARYD_PURE") or not can_compile():
        print("secondaryd: building uncompiled; it will work, but slowly", file=sys.stderr)
        return []
    from Cython.Build import cythonize

    package = Path("secondaryd")
    shims = list(package.rglob("*.pyx"))
    sources = shims + [
        path.with_suffix(".py") for path in package.rglob("*.pxd") if path.with_suffix(".pyx") not in shims
    ]
    files = {RUNTIME: []} | {".".join(path.with_suffix("").parts): [str(path)] for path in sorted(sources)}
    modules = [Extension(name, paths, extra_compile_args=FLAGS) for name, paths in files.items()]
    return cythonize(
        modules,
        build_dir="build/c",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        nthreads=PROCESSORS,
        quiet=True,
    )


if __name__ == "__main__":  # From Python 3.14, each of Cython's processes imports this file.
    setup(ext_modules=extensions(), options={"build_ext": {"parallel": PROCESSORS}})
