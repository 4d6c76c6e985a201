"""Compile each module that has a .pxd beside it, and the shims in .pyx files.

Without a C compiler, or with SECONDARYD_PURE set, the same source is installed uncompiled. With one, any error
fails the build.
"""

import gc
import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Cython's support code, built once. A copy in each module would double the build's time, and cost memory.
RUNTIME = "secondaryd._cython"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": True,
    "annotation_typing": False,  # The annotations are for mypy; C types come from the .pxd files.
    "infer_types": True,
    "auto_pickle": False,  # No compiled class is pickled, and the code for it takes a third of the build's time.
}
FLAGS = [
    "-O2",
    "-g0",
    "-pipe",
    "-Wno-all",  # Python asks for these warnings, whose analyses take time. The C is generated.
    "--param=ggc-min-heapsize=400000",  # gcc collects its own garbage less often.
    # Cython gives this mark to the long functions that run once, when a module is imported.
    '-DCYTHON_SMALL_CODE=__attribute__((cold, optimize("Og")))',
    "-Wno-attributes",  # clang has no `optimize`.
]
PRELUDE = '#define PY_SSIZE_T_CLEAN\n#include "Python.h"\n'  # How each of Cython's files begins
PROCESSORS = len(os.sched_getaffinity(0))

gc.set_threshold(500_000)  # Cython makes millions of objects, and keeps most of them.


class Build(build_ext):
    """Compiles Python's headers once for all the modules. The binaries name no folder of this machine."""

    def build_extensions(self) -> None:
        self.compiler.linker_so = [word for word in self.compiler.linker_so if not word.startswith("-Wl,-rpath")]
        prelude = Path(self.build_temp, "prelude.h")
        prelude.parent.mkdir(parents=True, exist_ok=True)
        prelude.write_text(PRELUDE)
        folders = [f"-I{folder}" for folder in self.compiler.include_dirs]
        self.spawn([*self.compiler.compiler_so, *folders, *FLAGS, str(prelude), "-o", f"{prelude}.gch"])
        for module in self.extensions:
            module.extra_compile_args = [*FLAGS, "-include", str(prelude)]
        # The longest go first, so that the processors finish together.
        self.extensions.sort(key=lambda module: os.path.getsize(module.sources[0]), reverse=True)
        super().build_extensions()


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
    modules = [Extension(name, paths) for name, paths in files.items()]
    return cythonize(
        modules,
        build_dir="build/c",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        nthreads=PROCESSORS,
        quiet=True,
    )


if __name__ == "__main__":  # From Python 3.14, each of Cython's processes imports this file.
    setup(ext_modules=extensions(), cmdclass={"build_ext": Build}, options={"build_ext": {"parallel": PROCESSORS}})
