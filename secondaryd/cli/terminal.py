"""Tables and progress lines. Colour and motion appear only on a terminal, and never change the words."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import cycle

import click

from secondaryd.report.health import Health
from secondaryd.report.readable import printable

_COLOURS = {Health.OK: "green", Health.WARNING: "yellow", Health.CRITICAL: "red"}
_WIDEST_COLUMN = 48
_FRAMES = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"
_PLAIN_FRAMES = "|/-\\"
_FRAME_TIME = 0.125
_ERASE_LINE = "\r\x1b[2K"
_drawing = threading.Lock()


def coloured(text: str, health: Health) -> str:
    return click.style(text, fg=_COLOURS[health])


def columns(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """Make the cells printable and pad them into columns. One very long cell does not widen its column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(c) if len(c) <= _WIDEST_COLUMN else 0 for c in column) for column in zip(*cells, strict=True)]
    return [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in cells]


def table(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    return [indent + "  ".join(row).rstrip() for row in columns(rows)]


@contextmanager
def waiting(what: str, detail: Callable[[], str] | None = None) -> Iterator[None]:
    """Show a spinner on standard error. `detail` is asked, from another thread, for something better to say."""
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield
        return
    stopping = threading.Event()
    spinner = threading.Thread(target=_spin, args=(lambda: (detail and detail()) or what, stopping), daemon=True)
    spinner.start()
    try:
        yield
    finally:
        with _drawing:
            stopping.set()
            _draw("")


def _spin(text: Callable[[], str], stopping: threading.Event) -> None:
    for frame in cycle(_FRAMES if sys.stderr.encoding.lower().startswith("utf") else _PLAIN_FRAMES):
        line = f"{frame} {printable(text())}"
        with _drawing:
            if stopping.is_set():
                return
            _draw(line)
        stopping.wait(_FRAME_TIME)


def _draw(line: str) -> None:
    """Replace the terminal's last line. One that wrapped could not be erased."""
    width = 80
    with suppress(OSError):
        width = os.get_terminal_size(sys.stderr.fileno()).columns or width
    sys.stderr.write(f"{_ERASE_LINE}{line[: width - 1]}")
    sys.stderr.flush()
