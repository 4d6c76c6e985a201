"""Kinds of value that stand alone: numbers, durations, names, addresses, files and lists."""

import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from secondaryd.config.problems import quoted, suggestion
from secondaryd.config.setting import FAILED, AlreadyReported, Kind, Location, Section
from secondaryd.net.address import Endpoint, Network, named_endpoint, parse_endpoint, parse_host, parse_network
from secondaryd.wire.text import name_from_text, name_to_text

MINUTE, HOUR, DAY, WEEK = 60.0, 3600.0, 86400.0, 604800.0
KB, MB, GB, TB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
_SECONDS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": 1.0, "ms": 0.001}
_BYTES = {"T": TB, "G": GB, "M": MB, "K": KB, "": 1}
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]{1,9})?"
_SPAN = re.compile(rf"({_NUMBER})\s*(ms|[wdhms])\s*")
_SIZE = re.compile(rf"({_NUMBER})\s*(?:([KMGT])I?)?B?")
_TOML_TYPES = {bool: "true or false", int: "a number", float: "a number", str: "text", list: "a list", dict: "a table"}


def unexpected(value: object, wanted: str) -> ValueError:
    """Names only the value's type: it might be a secret."""
    return ValueError(f"expected {wanted}, not {_TOML_TYPES.get(type(value), 'a date or time')}")


def text_of(value: object, wanted: str = "text") -> str:
    if not isinstance(value, str):
        raise unexpected(value, f"{wanted} in quotes")
    return value.strip()


class Text(Kind):
    label = "text"

    def __init__(self, longest: int = 255) -> None:
        self._longest = longest

    def read(self, value: object, location: Location) -> str:
        text = text_of(value)
        if not 0 < len(text.encode()) <= self._longest or not text.isprintable():
            raise ValueError(f"expected 1 to {self._longest} bytes of printable text")
        return text


class Flag(Kind):
    label = "true or false"

    def read(self, value: object, location: Location) -> bool:
        if not isinstance(value, bool):
            raise unexpected(value, "true or false, without quotes")
        return value

    def read_variable(self, text: str, location: Location) -> bool:
        return Choice("true", "false").read(text, location) == "true"


class Choice(Kind):
    def __init__(self, *choices: str) -> None:
        self._choices = choices
        self.label = ", ".join(map(quoted, choices[:-1])) + f" or {quoted(choices[-1])}"

    def read(self, value: object, location: Location) -> str:
        if not isinstance(value, str):
            raise unexpected(value, self.label)
        if (choice := value.strip().lower()) not in self._choices:
            raise ValueError(f"{quoted(value)} is not {self.label}{suggestion(value, self._choices)}")
        return choice


class _Bounded(Kind):
    noun: str

    def __init__(self, least: float, most: float) -> None:
        self._least, self._most = least, most
        self._range = f"{self.show(least)} to {self.show(most)}".replace('"', "")
        self.label = f"{self.noun}, {self._range}"

    def _within(self, number: float, value: object) -> Any:
        if not self._least <= number <= self._most:
            raise ValueError(f"{value} is out of range; use {self._range}")
        return number


class Integer(_Bounded):
    noun = "number"

    def read(self, value: object, location: Location) -> Any:
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", value):
            value = int(value)
        if type(value) is not int:
            raise ValueError("expected a whole number") if type(value) is float else unexpected(value, "a number")
        return self._within(value, value)


class Duration(_Bounded):
    """Seconds, as a float."""

    noun = "duration"

    def read(self, value: object, location: Location) -> float:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(self._within(value, value))
        text = text_of(value, "a number of seconds, or a duration").lower()
        text += "s" * bool(re.fullmatch(_NUMBER, text))
        if not text or _SPAN.sub("", text):
            raise ValueError(f'"{value}" is not a duration; write it like 90, "90s" or "1h30m" (ms, s, m, h, d, w)')
        return float(self._within(sum(float(count) * _SECONDS[unit] for count, unit in _SPAN.findall(text)), value))

    def show(self, value: float) -> str:
        unit = next((unit for unit, size in _SECONDS.items() if value % size == 0), "ms") if value else "s"
        return f'"{value / _SECONDS[unit]:.0f}{unit}"'


class Size(_Bounded):
    """Bytes."""

    noun = "size"

    def read(self, value: object, location: Location) -> Any:
        if type(value) is int:
            return self._within(value, value)
        if not (match := _SIZE.fullmatch(text_of(value, "a number of bytes, or a size").upper())):
            raise ValueError(f'"{value}" is not a size; write it like 4096, "512K" or "1.5G" (K, M, G, T)')
        return self._within(int(float(match[1]) * _BYTES[match[2] or ""]), value)

    def show(self, value: float) -> str:
        unit = next(unit for unit, size in _BYTES.items() if value % size == 0) if value else ""
        return f'"{value // _BYTES[unit]}{unit}"' if unit else str(value)


_PUNCTUATION = re.compile(r'(?<!\\)[\s,;"@]')


class Name(Kind):
    """A domain name, in wire format and lower case."""

    label = "domain name"

    def read(self, value: object, location: Location) -> bytes:
        text = text_of(value, "a domain name")
        try:
            if "://" in text or _PUNCTUATION.search(text):
                raise ValueError("it has a space or punctuation")
            return name_from_text(text).lower()
        except ValueError as error:
            raise ValueError(f"{quoted(text)} is not a domain name: {error}") from None

    def show(self, value: bytes) -> str:
        return quoted(name_to_text(value))


class Address(Kind):
    """An Endpoint. With `port` 0 the port is left for `validate` to fill in."""

    def __init__(self, port: int = 53) -> None:
        self._port = port
        self.label = f"address (port {port})" if port else "address"

    def read(self, value: object, location: Location) -> Endpoint:
        address = parse_endpoint(text_of(value, "an address"), self._port)
        if address.is_wildcard:
            raise ValueError(f"nothing can be sent to {address.host}; give the server's own address")
        return address


class ServerAddress(Address):
    """An Endpoint whose host may be a name."""

    def __init__(self, port: int = 53) -> None:
        super().__init__(port)
        self.label = "address or host name"

    def read(self, value: object, location: Location) -> Endpoint:
        return named_endpoint(text_of(value, "an address"), self._port) or super().read(value, location)


class Host(Kind):
    label = "IP address"

    def read(self, value: object, location: Location) -> str:
        return parse_host(text_of(value, "an IP address"))


class Prefix(Kind):
    label = "prefix"

    def read(self, value: object, location: Location) -> Network:
        return parse_network(text_of(value, "an address or prefix"))


class AnyPath(Kind):
    """An absolute path, which need not exist."""

    label = "path"

    def read(self, value: object, location: Location) -> Path:
        text = text_of(value, "a path")
        if not text or not text.isprintable():
            raise ValueError("the path is empty or has a control character; separate folders with /")
        return location.state.folder / os.path.expanduser(text)


class File(AnyPath):
    """One that exists. Whether we may read it is found out by reading it, perhaps as another user."""

    label = "file"

    def read(self, value: object, location: Location) -> Path:
        path = super().read(value, location)
        try:
            if stat.S_ISDIR(path.stat().st_mode):
                raise ValueError(f"{path} is a folder, not a file")
        except PermissionError:
            pass
        except OSError:
            raise ValueError(f"there is no file {path}{_similar_file(path)}") from None
        return path


def _similar_file(path: Path) -> str:
    if "\\" in str(path):
        return "; separate folders with /"
    try:
        return suggestion(path.name, os.listdir(path.parent)[:500])
    except OSError:
        return ""


class ListOf(Kind):
    """A tuple without repeats. One value alone stands for a list of one."""

    is_container = True

    def __init__(self, item: Kind) -> None:
        self._item = item
        self.label = f"list: {item.label}"

    def read(self, value: object, location: Location) -> Any:
        values = value if isinstance(value, list) else [value]
        items = [location.at(index).read(self._item, one) for index, one in enumerate(values)]
        if any(item is FAILED for item in items):
            raise AlreadyReported
        return tuple(dict.fromkeys(items))

    def show(self, value: Any) -> str:
        return f"[{', '.join(map(self._item.show, value))}]"

    def sections(self, heading: str) -> Iterator[tuple[str, type[Section]]]:
        return (
            (f"[{inner}]" if inner == f"[{heading}]" else inner, cls) for inner, cls in self._item.sections(heading)
        )


class _LocalAddress(Address):
    def read(self, value: object, location: Location) -> Endpoint:
        return parse_endpoint(text_of(value, "an address"), self._port)


class Listen(ListOf):
    """Addresses to listen on. All settings of this kind are checked against each other."""

    def __init__(self, port: int = 53, protocols: tuple[str, ...] = ("udp", "tcp")) -> None:
        super().__init__(_LocalAddress(port))
        self.protocols = frozenset(protocols)
