"""What is wrong with a configuration, and where."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from secondaryd.errors import SecondarydError

KeyPath = tuple[str | int, ...]  # The keys and list positions that lead to a value.
MAX_SHOWN = 200
_BARE = re.compile(r"[A-Za-z0-9_-]+")
_BASE64 = re.compile(r"(?<![\w+/.-])[A-Za-z0-9+/]{20,}={0,2}(?![\w.-])")


class Problem(NamedTuple):
    file: str
    line: int | None
    text: str

    def __str__(self) -> str:
        where = f"{self.file}:{self.line}" if self.line else self.file
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in self.text)
        return f"{where}: {text}" if where else text


class ConfigError(SecondarydError):
    """All the problems of one configuration, a line each."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__(problems)
        self.problems = problems

    def __str__(self) -> str:
        rest = len(self.problems) - MAX_SHOWN
        return "\n".join([*map(str, self.problems[:MAX_SHOWN]), *[f"and {rest:,} more problems"] * (rest > 0)])


def quoted(text: str) -> str:
    """The text as a TOML string."""
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', _escape, text) + '"'


def _escape(match: re.Match[str]) -> str:
    return "\\" + match[0] if match[0] in '"\\' else f"\\u{ord(match[0]):04x}"


def dotted(key_path: KeyPath) -> str:
    """As in a TOML heading: zones."example.com"."""
    return ".".join(part if _BARE.fullmatch(part) else quoted(part) for part in key_path if isinstance(part, str))


def looks_secret(text: str) -> bool:
    """Whether the text looks like a base64 secret, which is easily pasted where a name or a path belongs."""
    is_mixed = text != text.lower() and text != text.upper() and text.count("/") < 4
    is_random = is_mixed and (len(text) % 4 == 0 or any(map(str.isdigit, text)))
    return _BASE64.fullmatch(text) is not None and (is_random or text.endswith("="))


def masked(text: str) -> str:
    return _BASE64.sub(lambda match: "(hidden)" if looks_secret(match[0]) else match[0], text)


def closest(word: str, choices: Iterable[str], likeness: float = 0.65) -> str | None:
    from difflib import get_close_matches

    by_fold = {choice.lower().replace("-", "_"): choice for choice in choices}
    matches = get_close_matches(word.lower().replace("-", "_"), by_fold, 1, likeness)
    return by_fold[matches[0]] if matches else None


def suggestion(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """A "did you mean" clause to append to a message, or else `otherwise`."""
    if guess := closest(word, choices):
        return f"; did you mean {quoted(guess)}?"
    return f"; {otherwise}" if otherwise else ""
