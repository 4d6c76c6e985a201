"""One grammar for logs: a time, a level, a fixed phrase, then named values.

    log.info("transfer finished", zone=origin, serial=7, primary="192.0.2.1")

Anything that came from outside goes in a value, where it is quoted. A `bytes` value is a domain name.
`error` says what went wrong, and `reason` why we decided as we did.
"""

import atexit
import json
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from secondaryd.errors import diagnoses
from secondaryd.wire.text import name_to_text

if TYPE_CHECKING:  # A worker seldom logs, and starts sooner without threads.
    from secondaryd.log_writer import LogWriter

RECENT_EVENTS = 200
LONGEST_FLUSH = 10.0
_WORD = "abcdefghijklmnopqrstuvwxyz.0123456789:ABCDEFGHIJKLMNOPQRSTUVWXYZ_-/@*+[]"
_NUMBERS = frozenset((int, float))
_LEVELS = {"debug": 10, "info": 20, "warning": 30, "error": 40}


class LogEntry(NamedTuple):
    """One line of the log."""

    time: float
    level: str
    event: str
    values: dict[str, str | int | float | bool]

    def to_text(self) -> str:
        return f"{self._stamp()} {self.level} {self.message()}"

    def message(self) -> str:
        return f"{self.event}: {pairs(self.values)}" if self.values else self.event

    def to_json(self) -> str:
        return json.dumps({"time": self._stamp(), "level": self.level, "event": self.event, **self.values})

    def _stamp(self) -> str:
        return f"{_second(int(self.time))}.{int(self.time % 1 * 1000):03}Z"


@lru_cache(maxsize=1)
def _second(moment: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(moment))


recent: deque[LogEntry] = deque(maxlen=RECENT_EVENTS)
_watchers: list[Callable[[LogEntry], None]] = []


@contextmanager
def watched_by(watcher: Callable[[LogEntry], None]) -> Iterator[None]:
    """It is given the recent entries, and then each new one."""
    for entry in list(recent):
        watcher(entry)
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def pairs(values: Mapping[str, object]) -> str:
    found = []
    for name, value in values.items():
        needs_no_quotes = type(value) in _NUMBERS or (isinstance(value, str) and _is_word(value))
        found.append(f"{name}={value if needs_no_quotes else json.dumps(value)}")
    return " ".join(found)


def _is_word(text: str) -> bool:
    return bool(text) and not text.strip(_WORD)


def _plain(value: object) -> str | int | float | bool:
    if isinstance(value, bytes):
        return name_to_text(value)
    if isinstance(value, float):
        return round(value, 3)
    return value if isinstance(value, (str, int)) else str(value)


class _Output:
    """Until `configure`, as in a program that embeds us, entries go to the standard library's logging."""

    least = 0
    render: Callable[[LogEntry], str] = LogEntry.to_text
    writer: "LogWriter | None" = None


def configure(format: str = "text", level: str = "info") -> None:
    """Send the log to standard error."""
    from secondaryd.log_writer import LogWriter

    _Output.least = _LEVELS[level]
    _Output.render = LogEntry.to_json if format == "json" else LogEntry.to_text
    if _Output.writer is None:
        _Output.writer = LogWriter(2, _dropped_notice)
        atexit.register(flush)


def flush(longest: float = LONGEST_FLUSH) -> None:
    """Block until all that has been logged is written. It does not wait for a log that has stalled."""
    if _Output.writer:
        _Output.writer.flush(longest)


def is_flushed() -> bool:
    return _Output.writer is None or _Output.writer.is_idle


def dropped() -> int:
    """How many of this process's lines were never written."""
    return _Output.writer.dropped if _Output.writer else 0


def _line(entry: LogEntry) -> bytes:
    return _Output.render(entry).encode() + b"\n"


def _dropped_notice(lines: int) -> bytes:
    return _line(LogEntry(time.time(), "error", "log lines dropped", {"lines": lines}))


def _write(level: str, event: str, values: dict[str, object]) -> None:
    if _LEVELS[level] < _Output.least:
        return
    plain: dict[str, str | int | float | bool] = {}
    for name, value in values.items():
        if type(value) is str or type(value) is int:
            plain[name] = value
        elif value is not None:
            plain[name] = _plain(value)
    entry = LogEntry(time.time(), level, event, plain)
    recent.append(entry)
    for watcher in _watchers:
        watcher(entry)
    if _Output.writer is None:
        import logging

        logging.getLogger("secondaryd").log(_LEVELS[level], "%s", entry.message(), extra={"entry": entry})
        return
    _Output.writer.add(_line(entry))


def debug(event: str, /, **values: object) -> None:
    _write("debug", event, values)


def info(event: str, /, **values: object) -> None:
    _write("info", event, values)


def warning(event: str, /, **values: object) -> None:
    _write("warning", event, values)


def error(event: str, /, **values: object) -> None:
    _write("error", event, values)


def bug(task: str, /, **values: object) -> None:
    """Report the exception being handled as our own fault, unless it has a diagnosis."""
    cause = sys.exception()
    while isinstance(cause, ExceptionGroup) and len(cause.exceptions) == 1:
        cause = cause.exceptions[0]
    if cause and (diagnose := diagnoses.get(type(cause))):
        error("task failed", task=task, **values, error=diagnose(cause))
    else:
        error("internal error", task=task, **values, traceback=traceback.format_exc())
