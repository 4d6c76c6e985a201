"""The demo's output."""

import shlex
import shutil
import sys
from pathlib import Path

import click


def say(*lines: str) -> None:
    for line in lines:
        click.echo(f"  {line}".rstrip())


def program() -> str:
    """How to type our own command, which after `make demo` is not on the PATH."""
    beside_python = shutil.which("secondaryd", path=Path(sys.executable).parent)
    if beside_python and shutil.which("secondaryd") != beside_python:
        return shlex.quote(beside_python)
    return "secondaryd"


def heading(title: str) -> None:
    click.echo("\n" + click.style(title, bold=True))
