"""The program's entry: runs a command, and turns whatever goes wrong into a line and an exit code."""

import gc
import io
import os
import sys
from pathlib import Path
from typing import NoReturn

from secondaryd.errors import SecondarydError, reason
from secondaryd.runtime.init import continue_in_child
from secondaryd.store.errors import ProcessIdTaken

INTERRUPTED, PIPE_CLOSED = 130, 141


def main() -> NoReturn:
    if os.getpid() == 1:  # The kernel would drop a SIGTERM that has no handler, so nothing could stop a command.
        continue_in_child()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # The locale may lack a graph's arrows, or a name's letters.
    try:
        code = _dispatch_under_free_id(sys.argv[1:])
        sys.stdout.flush()
    except SecondarydError as error:
        code = print_error(str(error))
    except KeyboardInterrupt:
        code = INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the flush at exit fails aloud.
        code = PIPE_CLOSED
    except OSError as error:
        code = print_error(f"{error.filename}: {reason(error)}" if error.filename else reason(error))
    except Exception as error:
        if os.environ.get("SECONDARYD_DEBUG"):
            raise
        code = print_error(f"internal error: {error!r}; SECONDARYD_DEBUG=1 shows where")
    sys.exit(code)


def print_error(message: str, code: int = 1) -> int:
    from secondaryd.report.readable import printable

    print(*map(printable, message.splitlines()), sep="\n", file=sys.stderr)
    return code


def _dispatch_under_free_id(arguments: list[str]) -> int:
    """A command opens the store before it does anything else, so it can begin again."""
    while True:
        try:
            return _dispatch_ungrouped(arguments)
        except ProcessIdTaken:
            continue_in_child()


def _dispatch_ungrouped(arguments: list[str]) -> int:
    """trio wraps whatever leaves a task, Ctrl-C included, in a group."""
    try:
        return _dispatch(arguments)
    except BaseExceptionGroup as group:
        first: BaseException = group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from None


def _dispatch(arguments: list[str]) -> int:
    match arguments:
        case ["run", "--config", path]:  # How a service starts. It need not load, and then keep, the option parser.
            gc.disable()  # Imports make no garbage. The daemon enables it again.
            from secondaryd.config.load import load
            from secondaryd.daemon.main import run

            return run(lambda: load(Path(path)))
    from secondaryd.cli.group import invoke

    return invoke(arguments, print_error)
