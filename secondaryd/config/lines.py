"""On which line each key and list item of a TOML text stands. It is worked out only when there is a problem."""

import re
import tomllib
from collections.abc import Iterator

from secondaryd.config.problems import Trail

_TOKEN = re.compile(
    r"""#.*|"{3}(?:[^\\]|\\[\s\S])*?"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[^\s#"'\[\]{}=,.]+|[^ \t]"""
)


class Lines:
    """The text need not be valid, as long as each bad value stays on its line."""

    def __init__(self, text: str) -> None:
        self._found: dict[Trail, int] = {}
        self._arrays: dict[Trail, int] = {}  # The last position in each array of tables.
        self._line = 1
        self._tokens = self._scan(text)
        table: Trail = ()
        for token in self._tokens:
            if token == "[":
                table = self._heading()
            elif token != "\n":
                self._pair(table, token)

    def of(self, trail: Trail) -> int | None:
        """The line of the value, or else of the nearest table around it."""
        while trail and trail not in self._found:
            trail = trail[:-1]
        return self._found.get(trail)

    def _scan(self, text: str) -> Iterator[str]:
        for match in _TOKEN.finditer(text):
            if not match[0].startswith("#"):
                yield match[0]
            self._line += match[0].count("\n")

    def _next(self) -> str:
        return next(self._tokens, "")

    def _key(self, trail: Trail, token: str) -> tuple[Trail, str]:
        """Follow a dotted key. Returns the token after it too."""
        while token not in ("=", "]", "\n", ""):
            if token != ".":
                trail += (self._arrays[trail],) if trail in self._arrays else ()
                trail += (_unquoted(token),)
                self._found.setdefault(trail, self._line)
            token = self._next()
        return trail, token

    def _heading(self) -> Trail:
        if (token := self._next()) != "[":
            return self._key((), token)[0]
        trail, _ = self._key((), self._next())
        self._next()
        self._arrays[trail] = position = self._arrays.get(trail, -1) + 1
        self._found[*trail, position] = self._line
        return (*trail, position)

    def _pair(self, table: Trail, token: str) -> str:
        trail, token = self._key(table, token)
        return self._value(trail, self._next()) if token == "=" else token

    def _value(self, trail: Trail, token: str) -> str:
        """Pass over a value, and return the token that ends it."""
        if token in ("[", "{"):
            closer, position = "]" if token == "[" else "}", 0
            token = self._next()
            while token not in ("]", "}", "") and (token != "\n" or closer == "]"):
                if token in (",", "\n"):
                    token = self._next()
                elif closer == "}":
                    token = self._pair(trail, token)
                else:
                    self._found[*trail, position] = self._line
                    token, position = self._value((*trail, position), token), position + 1
            token = self._next() if token == closer else token
        while token not in (",", "]", "}", "\n", ""):
            token = self._next()
        return token


def _unquoted(token: str) -> str:
    if token[0] == '"' and "\\" in token:
        try:
            return str(tomllib.loads(f"key = {token}")["key"])
        except tomllib.TOMLDecodeError:
            return token
    return token[1:-1] if token[0] in "\"'" else token
