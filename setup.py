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
}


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
    modules = [Extension(name, paths, extra_compile_args=["-O2", "-g0"]) for name, paths in files.items()]
    return cythonize(
        modules,
        build_dir="build/c",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        quiet=True,
    )


setup(ext_modules=extensions(), options={"build_ext": {"parallel": os.cpu_count()}})
