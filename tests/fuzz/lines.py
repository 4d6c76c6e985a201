"""Line coverage. Only the lines within functions count, since the others run at import.

A plain module's lines are traced. A compiled one counts the lines of its C file for gcov, and Cython's comments there
say which line of the source each comes from.
"""

import ctypes
import inspect
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.fuzz.tree import ROOT, SUFFIX

_COUNT = re.compile(rb"^ *(\d+|#####): *(\d+):", re.MULTILINE)
_SOURCE_LINE = re.compile(r'\s*/\* "(secondaryd/[^"]+)":(\d+)$')
_FUNCTION = re.compile(r"(?:static|PyMODINIT_FUNC|__Pyx_PyMODINIT_FUNC) .*?(\w+)\(.*\)\s*(?:\{.*)?$")
_OF_THE_SOURCE = re.compile(r"__pyx_(?:f|pf|gb|lambda_funcdef)_")  # Cython's names for its translations of functions
_DECLARATION = re.compile(r"\s*(?:@|(?:async def|def|class) |cp?def [^=]*\()")


def modules_in(patterns):
    """Paths without their suffixes."""
    modules = set()
    for pattern in patterns.split():
        found = {path for path in ROOT.glob(f"secondaryd/{pattern}.py*") if path.suffix in (".py", ".pyx")}
        assert found, f"there is no {pattern}"
        modules |= {path.relative_to(ROOT).with_suffix("") for path in found}
    return sorted(modules)


def name_of(module):
    return ".".join(module.parts)


def is_compiled(module):
    return (ROOT / f"{module}{SUFFIX}").exists()


class Coverage:
    """Of what runs after it is made. `lines` says for each plain file, and each of its lines, whether that ran."""

    def __init__(self, modules):
        self.lines = {}
        self._compiled = []
        self._traced = {}
        for module in modules:
            if is_compiled(module):
                self._compiled.append(ctypes.CDLL(str(ROOT / f"{module}{SUFFIX}")))
                self._compiled[-1]["__gcov_reset"]()
            elif (path := ROOT / f"{module}.py").exists():
                code = compile(path.read_text(), path, "exec")
                self._traced[str(path)] = self.lines[f"{module}.py"] = dict.fromkeys(_lines_in(code), False)

    @contextmanager
    def tracing(self):
        """Plain modules count only within it."""

        def on_call(frame, _event, _argument):
            return on_line if frame.f_code.co_filename in self._traced else None

        def on_line(frame, event, _argument):
            lines = self._traced[frame.f_code.co_filename]
            if event == "line" and frame.f_lineno in lines:
                lines[frame.f_lineno] = True
            return on_line

        sys.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(None)

    def write_counts(self):
        """Of the compiled modules, in the folder that GCOV_PREFIX names."""
        for library in self._compiled:
            library["__gcov_dump"]()


def compiled_lines(counts_folder):
    """As `Coverage.lines`, from what `write_counts` has written."""
    files = {}
    for counts in counts_folder.rglob("*.gcda"):
        stem = Path("/", counts.relative_to(counts_folder)).with_suffix("")
        for file, line, has_run in _source_lines(stem.with_suffix(".c"), _counts(stem, counts)):
            lines = files.setdefault(file, {})
            lines[line] = has_run or lines.get(line, False)
    return files


def _lines_in(code):
    """But for a function's heading, which runs when the function is defined."""
    lines = set()
    if code.co_flags & inspect.CO_OPTIMIZED:
        lines = {line for _, _, line in code.co_lines() if line and line != code.co_firstlineno}
    for constant in code.co_consts:
        if inspect.iscode(constant):
            lines |= _lines_in(constant)
    return lines


def _counts(stem, counts):
    """For each line of a C file that has code, whether it has run."""
    command = ["llvm-cov", "gcov", "--stdout", f"--gcno={stem}.gcno", f"--gcda={counts}", f"{stem}.c"]
    report = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    report = report.partition(f"{stem.name}.c\n".encode())[2].partition(b":Source:")[0]  # Not that of a header
    found = {int(line): count != b"#####" for count, line in _COUNT.findall(report)}
    assert found, f"gcov has no counts for {stem}"
    return found


def _source_lines(c_file, counts):
    """A line of the source has run if the first statement that was made of it has."""
    place = None
    is_in_function = False
    for number, text in enumerate(c_file.read_text().split("\n"), 1):
        if found := _SOURCE_LINE.match(text):
            place = found[1], int(found[2])
        elif found := _FUNCTION.match(text):
            is_in_function = bool(_OF_THE_SOURCE.match(found[1]))
            place = None
        elif text.endswith("# <<<<<<<<<<<<<<") and _DECLARATION.match(text[3:]):
            place = None
        elif place and is_in_function and number in counts:
            yield *place, counts[number]
            place = None
