"""`secondaryd export`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TextIO

import click

from secondaryd.cli.backup import is_part_of_state
from secondaryd.cli.locate import DaemonClient
from secondaryd.cli.options import FILE, ZONE, finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.client import ControlClient, NotRunning
from secondaryd.control.commands import Export
from secondaryd.durable import replacing
from secondaryd.errors import SecondarydError, reason
from secondaryd.wire.record import Record


@click.command("export", short_help="Print a zone as a zone file.")
@click.argument("zone", type=ZONE)
@click.option("--output", "-o", type=FILE, help="Write to this file, which is replaced only by a whole zone.")
@finds_daemon
def command(daemon: DaemonClient, zone: bytes, output: Path | None) -> None:
    """Print the stored version of ZONE as a zone file. It needs no daemon, and the zone may be expired or removed."""
    from secondaryd.content.masterfile.write import to_line

    if output and not daemon.is_remote and is_part_of_state(output, daemon.state_dir):
        raise SecondarydError(f"{output} is part of the state itself; give another name")
    written = 0
    on_screen = output is None and sys.stdout.isatty()
    progress = nullcontext() if on_screen else waiting("exporting", lambda: f"{written:,} records exported")
    with progress, _writing(output) if output else nullcontext(sys.stdout) as out:
        for record in _records(daemon, zone):
            out.write(to_line(record) + "\n")
            written += 1


def _records(daemon: ControlClient, zone: bytes) -> Iterator[Record]:
    try:
        yield from daemon.records(Export(zone))
    except NotRunning:
        from secondaryd.store import offline

        with offline.reading(daemon.state_dir) as database:
            yield from offline.stored_records(database, zone)


@contextmanager
def _writing(path: Path) -> Iterator[TextIO]:
    """A file that takes `path`'s place only if the block ends well. A device or a pipe is written as it is."""
    try:
        if path.exists() and not path.is_file():
            with path.open("w", encoding="utf-8") as out:
                yield out
            return
        target = path.resolve()
        with replacing(target, target.with_name(f".{target.name}.{os.getpid()}")) as out:
            if target.is_file():
                os.fchmod(out.fileno(), target.stat().st_mode)
            yield out
    except OSError as error:
        raise SecondarydError(f"cannot write {path}: {reason(error)}") from None
