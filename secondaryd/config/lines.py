"""On which line each key and list item of a TOML text stands. It is worked out only when there is a problem."""

import re
import tomllib
from collections.abc import Iterator

from secondaryd.config.problems import KeyPath

_TOKEN = re.compile(
    r"""#.*|"{3}(?:[^\\]|\\[\s\S])*?"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[^\s#"'\[\]{}=,.]+|[^ \t]"""
)


class LineIndex:
    """Maps key paths to line numbers. The text need not be valid, as long as each bad value stays on its line."""

    def __init__(self, text: str) -> None:
        self._found: dict[KeyPath, int] = {}
        self._arrays: dict[KeyPath, int] = {}  # The last position in each array of tables.
        self._line = 1
        self._tokens = self._scan(text)
        table: KeyPath = ()
        for token in self._tokens:
            if token == "[":
                table = self._heading()
            elif token != "\n":
                self._pair(table, token)

    def of(self, key_path: KeyPath) -> int | None:
        """The line of the value, or else of the nearest table around it."""
        while key_path and key_path not in self._found:
            key_path = key_path[:-1]
        return self._found.get(key_path)

    def _scan(self, text: str) -> Iterator[str]:
        for match in _TOKEN.finditer(text):
            if not match[0].startswith("#"):
                yield match[0]
            self._line += match[0].count("\n")

    def _next(self) -> str:
        return next(self._tokens, "")

    def _key(self, key_path: KeyPath, token: str) -> tuple[KeyPath, str]:
        """Follow a dotted key. Returns the token after it too."""
        while token not in ("=", "]", "\n", ""):
            if token != ".":
                key_path += (self._arrays[key_path],) if key_path in self._arrays else ()
                key_path += (_unquoted(token),)
                self._found.setdefault(key_path, self._line)
            token = self._next()
        return key_path, token

    def _heading(self) -> KeyPath:
        if (token := self._next()) != "[":
            return self._key((), token)[0]
        key_path, _ = self._key((), self._next())
        self._next()
        self._arrays[key_path] = position = self._arrays.get(key_path, -1) + 1
        self._found[*key_path, position] = self._line
        return (*key_path, position)

    def _pair(self, table: KeyPath, token: str) -> str:
        key_path, token = self._key(table, token)
        return self._value(key_path, self._next()) if token == "=" else token

    def _value(self, key_path: KeyPath, token: str) -> str:
        """Skip a value, and return the token that ends it."""
        if token in ("[", "{"):
            closer, position = "]" if token == "[" else "}", 0
            token = self._next()
            while token not in ("]", "}", "") and (token != "\n" or closer == "]"):
                if token in (",", "\n"):
                    token = self._next()
                elif closer == "}":
                    token = self._pair(key_path, token)
                else:
                    self._found[*key_path, position] = self._line
                    token, position = self._value((*key_path, position), token), position + 1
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
