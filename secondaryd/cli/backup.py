"""`secondaryd backup`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from secondaryd.cli.locate import DaemonClient, same_path
from secondaryd.cli.options import FILE, finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.protocol import SOCKET_NAME
from secondaryd.errors import SecondarydError, reason
from secondaryd.report.readable import plural, printable, size

if TYPE_CHECKING:
    pass


@click.command("backup", short_help="Copy the whole state to a file.")
@click.argument("file", type=FILE)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@finds_daemon
def command(daemon: DaemonClient, file: Path, force: bool) -> None:
    """Write a consistent copy of the state to FILE, whether or not the daemon is running."""
    from secondaryd.store.backup.take import take_backup

    target = Path(os.path.realpath(file))
    if str(file) == "-" or (file.exists() and not file.is_file()):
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
    click.echo(printable(f"wrote {file}: {plural(taken.zones, 'zone')}, {size(taken.size)}"))


def is_part_of_state(path: Path, state_dir: Path) -> bool:
    target = Path(os.path.realpath(path))
    if not same_path(target.parent, state_dir):
        return False
    from secondaryd.daemon.startup import OWN_FILES

    return target.name in (*OWN_FILES, SOCKET_NAME)
