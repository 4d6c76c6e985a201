"""`secondaryd restore`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from secondaryd.cli.backup import scratch_folder
from secondaryd.cli.locate import DaemonClient
from secondaryd.cli.options import FILE, finds_local_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.errors import SecondarydError, reason
from secondaryd.report.readable import plural, printable, some_names, span
from secondaryd.wire.text import name_to_text

if TYPE_CHECKING:
    from secondaryd.store.backup.restore import Restored


@click.command("restore", short_help="Put a backup in place, while the daemon is stopped.")
@click.argument("file", type=FILE)
@click.option("--force", is_flag=True, help="Replace the state that is there.")
@finds_local_daemon
def command(daemon: DaemonClient, file: Path, force: bool) -> None:
    """Check the backup in FILE, and make it the state. "-" is standard input.

    The zones' expire timers have run on since the backup was taken.
    """
    from secondaryd.daemon import host
    from secondaryd.store.backup.file import BadBackup
    from secondaryd.store.backup.restore import checked_copy
    from secondaryd.store.lmdb.database import FILE_NAME, REPLACED_NAME
    from secondaryd.store.offline import give_to_owner

    state_dir = daemon.state_dir.absolute()

    def claim() -> bool:
        """Returns whether there is a store to replace."""
        lock = stack.enter_context(host.claim(state_dir))
        if not is_in_use:
            give_to_owner(lock, of=state_dir)
        if (has_store := (state_dir / FILE_NAME).exists()) and not force:
            raise SecondarydError(f"{state_dir} already holds a store; give --force to replace it")
        return has_store

    is_piped = str(file) == "-"
    if is_piped and sys.stdin.isatty():
        raise SecondarydError("standard input is a terminal; give it a backup from a file or a pipe")
    if not is_piped and not file.is_file():
        raise SecondarydError(f"{file}: {'not a regular file' if file.exists() else 'no such file or directory'}")
    try:
        with ExitStack() as stack, waiting("restoring"):
            # A folder in use is claimed first, to fail early. A new one is made only for a file that is good.
            is_in_use = (state_dir / host.LOCK_NAME).exists()
            replaces = is_in_use and claim()
            nearest = next(filter(Path.exists, (state_dir, *state_dir.parents)))
            source = _standard_input(scratch_folder(nearest), stack) if is_piped else file
            with checked_copy(source, nearest) as restoration:
                replaces = replaces if is_in_use else claim()
                restored = restoration.finish(state_dir)
    except BadBackup as flaw:
        raise SecondarydError(f"cannot restore {file}: {flaw}") from None
    except OSError as error:
        raise SecondarydError(f"cannot restore {file} to {state_dir}: {reason(error)}") from None
    kept = [f"the store that was there is now {state_dir / REPLACED_NAME}"] if replaces else []
    lost = _report_lost(restored.lost) if replaces else []
    for line in _report(restored, state_dir) + lost + kept:
        click.echo(printable(line))


def _standard_input(folder: Path, stack: ExitStack) -> Path:
    """A file that holds all of it, and lasts as long as `stack`."""
    import shutil
    import tempfile

    copy = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    shutil.copyfileobj(sys.stdin.buffer, copy)
    copy.flush()
    return Path(f"/proc/self/fd/{copy.fileno()}")


def _report_lost(origins: list[bytes] | None) -> list[str]:
    if origins is None:
        which = "any zones that were added since the backup are gone; the old store cannot be read to name them"
    elif origins:
        which = f"added since the backup, and no longer served: {some_names(sorted(map(name_to_text, origins)))}"
    else:
        return []
    remedy = "add them again before any other change, or the consumers of a catalog that listed them will drop them too"
    return [which, remedy]


def _report(restored: "Restored", state_dir: Path) -> list[str]:
    age, (zones, expired, went_back, held), _, took_anchors = restored
    lines = [f"restored {plural(zones, 'zone')} to {state_dir}" + ("" if age is None else f", as of {span(age)} ago")]
    if age is None:
        lines.append("the backup is dated after this machine's clock, so its age is unknown; check the clock")
    if expired:
        lines.append(f"expired, and not served until a primary is reached: {plural(expired, 'zone')}")
    if went_back:
        names = some_names([name_to_text(origin) for origin in went_back])
        lines.append(f"back at an older serial than secondaries may have: {names}")
    if held:
        names = some_names([name_to_text(origin) for origin in held])
        lines.append(f"held at the backup's version until `secondaryd release`: {names}")
    if took_anchors:
        lines.append("restored the resolver's trust anchors")
    elif took_anchors is not None:
        lines.append("kept the trust anchors that were there, which may be newer than the backup's")
    return lines
