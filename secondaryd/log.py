"""One grammar for logs: a time, a level, a fixed phrase, then named values.

    log.info("transfer finished", zone=origin, serial=7, primary="192.0.2.1")

Anything that came from outside goes in a value, where it is quoted. A `bytes` value is a domain name.
"""

import json
import logging
import re
import sys
import time
import traceback
from collections import deque
from typing import NamedTuple

from secondaryd.wire.text import name_to_text

RECENT_EVENTS = 200
_PLAIN = re.compile(r"[\w.:/@*+\[\]-]+", re.ASCII)
_logger = logging.getLogger("secondaryd")


class Entry(NamedTuple):
    """One line of the log."""

    time: float
    level: str
    event: str
    values: dict[str, str | int | float | bool]

    def to_text(self) -> str:
        pairs = "".join(f" {name}={_quoted(value)}" for name, value in self.values.items())
        return f"{self._stamp()} {self.level} {self.event}{':' if pairs else ''}{pairs}"

    def to_json(self) -> str:
        return json.dumps({"time": self._stamp(), "level": self.level, "event": self.event, **self.values})

    def _stamp(self) -> str:
        return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(self.time)) + f".{int(self.time % 1 * 1000):03}Z"


recent: deque[Entry] = deque(maxlen=RECENT_EVENTS)


def _quoted(value: object) -> str:
    return value if isinstance(value, str) and _PLAIN.fullmatch(value) else json.dumps(value)


def _plain(value: object) -> str | int | float | bool:
    if isinstance(value, bytes):
        return name_to_text(value)
    if isinstance(value, float):
        return round(value, 3)
    return value if isinstance(value, int) else str(value)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        entry: Entry = record.__dict__["entry"]
        return entry.to_json() if self._as_json else entry.to_text()


def configure(format: str = "text", level: str = "info") -> None:
    """Send the log to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(format == "json"))
    logging.raiseExceptions = False  # A full disk under the log must not stop the server.
    _logger.handlers[:] = [handler]
    _logger.propagate = False
    _logger.setLevel(level.upper())


def _write(level: int, event: str, values: dict[str, object]) -> None:
    if _logger.isEnabledFor(level):
        shown = {name: _plain(value) for name, value in values.items() if value is not None}
        entry = Entry(time.time(), logging.getLevelName(level).lower(), event, shown)
        recent.append(entry)
        record = _logger.makeRecord(_logger.name, level, "", 0, "%s %s", (event, shown), None, extra={"entry": entry})
        _logger.handle(record)


def debug(event: str, /, **values: object) -> None:
    _write(logging.DEBUG, event, values)


def info(event: str, /, **values: object) -> None:
    _write(logging.INFO, event, values)


def warning(event: str, /, **values: object) -> None:
    _write(logging.WARNING, event, values)


def error(event: str, /, **values: object) -> None:
    _write(logging.ERROR, event, values)


def bug(task: str, /, **values: object) -> None:
    """Report the exception being handled as our own fault."""
    error("internal error", task=task, **values, traceback=traceback.format_exc())
