"""`secondaryd backup`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from secondaryd.cli.locate import DaemonClient, same_path
from secondaryd.cli.options import FILE, finds_local_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.protocol import SOCKET_NAME
from secondaryd.errors import SecondarydError, reason
from secondaryd.report.readable import plural, printable, short_name, size

if TYPE_CHECKING:
    from secondaryd.store.backup.take import Taken


@click.command("backup", short_help="Copy the whole state to a file.")
@click.argument("file", type=FILE)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@finds_local_daemon
def command(daemon: DaemonClient, file: Path, force: bool) -> None:
    """Write a consistent copy of the state to FILE, whether or not the daemon is running. "-" is standard output."""
    from secondaryd.store.backup.take import take_backup

    if str(file) == "-":
        _report("standard output", _to_standard_output(daemon.state_dir), err=True)
        return
    target = Path(os.path.realpath(file))
    if file.exists() and not file.is_file():
        raise SecondarydError(f"{file} is not a regular file")
    if is_part_of_state(file, daemon.state_dir):
        raise SecondarydError(f"{file} is part of the state itself; give another name")
    try:
        if file.exists() and not force:
            raise FileExistsError
        with waiting("copying the store"):
            taken = take_backup(daemon.state_dir, target, replace=force)
    except FileExistsError:
        raise SecondarydError(f"{file} exists; give --force to replace it") from None
    except OSError as error:
        raise SecondarydError(f"cannot write {file}: {reason(error)}") from None
    _report(str(file), taken)


def _report(where: str, taken: "Taken", *, err: bool = False) -> None:
    click.echo(printable(f"wrote {where}: {plural(taken.zones, 'zone')}, {size(taken.size)}"), err=err)
    for name, cause in taken.damaged.items():
        click.echo(printable(f"{short_name(name)}: {cause}; run `secondaryd verify`, and then back up again"), err=True)
    if taken.damaged:
        raise click.exceptions.Exit(1)


def _to_standard_output(state_dir: Path) -> "Taken":
    """By way of a file, so that only a checked copy is sent, and a slow reader does not hold a view of the store."""
    import shutil
    import tempfile

    from secondaryd.store.backup.take import take_backup

    if sys.stdout.isatty():
        raise SecondarydError("a backup is not text; send standard output to a file or a pipe")
    scratch = scratch_folder(state_dir)
    try:
        with tempfile.TemporaryDirectory(dir=scratch) as folder, waiting("copying the store"):
            taken = take_backup(state_dir, Path(folder, "backup"), replace=False)
            copy = Path(folder, "backup").open("rb")  # noqa: SIM115  # It outlasts its name.
    except OSError as error:
        raise SecondarydError(f"cannot make a copy in {scratch}: {reason(error)}; set TMPDIR") from None
    with copy:
        shutil.copyfileobj(copy, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    return taken


def scratch_folder(state_dir: Path) -> Path:
    """In a container, the state folder may be the only one that can be written to."""
    usual = Path(os.environ.get("TMPDIR") or "/tmp")
    return usual if os.access(usual, os.W_OK | os.X_OK) else state_dir


def is_part_of_state(path: Path, state_dir: Path) -> bool:
    target = Path(os.path.realpath(path))
    if not same_path(target.parent, state_dir):
        return False
    from secondaryd.daemon.startup import OWN_FILES

    return target.name in (*OWN_FILES, SOCKET_NAME)
