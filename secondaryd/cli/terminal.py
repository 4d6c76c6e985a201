"""Tables and progress lines. Colour and motion appear only on a terminal, and never change the words."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import click

from secondaryd.control.health import Health
from secondaryd.control.readable import printable

_COLOURS = {Health.OK: "green", Health.WARNING: "yellow", Health.CRITICAL: "red"}
_WIDEST_COLUMN = 48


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
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def line() -> Spinner:
        spinner.update(text=Text(printable((detail and detail()) or what)))
        return spinner

    console = Console(stderr=True)
    with Live(console=console, get_renderable=line, refresh_per_second=8, transient=True, redirect_stdout=False):
        yield
