"""Kinds of value that are TOML tables."""

from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any

from secondaryd.config.environment import is_reference
from secondaryd.config.problems import closest, dotted, quoted
from secondaryd.config.setting import FAILED, AlreadyReported, Kind, Location, Section, settings_of
from secondaryd.config.values import unexpected
from secondaryd.textfile import GARBLED, is_garbled

# What other name servers call our settings.
_SYNONYMS = {
    **dict.fromkeys(("master", "masters", "request_xfr"), "primaries"),
    **dict.fromkeys(("also_notify", "secondaries", "slaves"), "notify"),
    **dict.fromkeys(("provide_xfr", "acl"), "allow_transfer"),
    **dict.fromkeys(("zonefile", "path"), "file"),
    **dict.fromkeys(("ip_address", "interface", "listen_on", "bind", "address"), "listen"),
    **dict.fromkeys(("directory", "storage"), "state_dir"),
    **dict.fromkeys(("host", "ip"), "address"),
    **dict.fromkeys(("threads", "server_count"), "workers"),
    "tsig": "key",
    "allow_update_forwarding": "forward_updates",
    "expire_min_interval": "min_expire",
}


def table_of(value: object) -> dict[str, Any]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        raise ValueError("expected one table; write its heading in single brackets")
    if not isinstance(value, dict):
        raise unexpected(value, "a table")
    return value


def read_settings(cls: type[Section], value: object, location: Location) -> dict[str, Any]:
    """The settings that a table has, read in the order of their declaration. Bad and misspelt ones are FAILED."""
    table, declared = table_of(value), settings_of(cls)
    values = {
        name: _read_interned(declared[name].kind, table[name], location.at(name)) for name in declared if name in table
    }
    for name in table:
        if name not in declared:
            known = _SYNONYMS.get(name.replace("-", "_"))
            meant = known if known in declared else closest(name, declared)
            location.report(_unknown(name, table[name], meant, cls, location), name)
            if meant:
                values.setdefault(meant, FAILED)
    return values


def _read_interned(kind: Kind, value: object, location: Location) -> Any:
    """Many zones have the same lists. Each is read, and kept in memory, once."""
    if not isinstance(value, list):
        return location.read(kind, value)
    interned, cache_key = location.state.interned, (kind, repr(value))
    if interned.get(cache_key, FAILED) is FAILED:
        interned[cache_key] = location.read(kind, value)
    return interned[cache_key]


def _unknown(name: str, value: object, meant: str | None, cls: type[Section], location: Location) -> str:
    text = f"unknown {'table' if isinstance(value, dict) else 'setting'} {quoted(name)}"
    if name in ("include", "includes", "import"):
        return f'{text}; did you mean "include"? It stands above the first table'
    if meant:
        return f'{text}; did you mean "{meant}"?'
    if name == "port":
        return f'{text}; the port is part of the address, as in "192.0.2.1:5300"'
    if headings := location.state.headings.get(name):
        return f"{text}; it belongs under {' or '.join(headings)}"
    return f"{text}; the choices are {', '.join(settings_of(cls))}"


def build(cls: type[Section], values: dict[str, Any], location: Location, **fixed: object) -> Any:
    """Make a section from its settings, and let it check itself."""
    good = {name: value for name, value in values.items() if value is not FAILED}
    lacking = [name for name, one in settings_of(cls).items() if one.default is MISSING and name not in good]
    for name in lacking:
        if name not in values:
            location.report(f'"{name}" is missing')
    if lacking:
        raise AlreadyReported
    return cls(**good, **fixed).validate(location, values.keys())


class TableOf(Kind):
    label = "table"
    is_container = True

    def __init__(self, cls: type[Section]) -> None:
        self._cls = cls

    def read(self, value: object, location: Location) -> Any:
        is_named = "name" in self._cls.__dataclass_fields__ and "name" not in settings_of(self._cls)
        fixed = {"name": location.key_path[-1]} if is_named else {}
        return build(self._cls, read_settings(self._cls, value, location), location, **fixed)

    def sections(self, heading: str) -> Iterator[tuple[str, type[Section]]]:
        yield f"[{heading}]", self._cls
        for name, one in settings_of(self._cls).items():
            yield from one.kind.sections(f"{heading}.{name}")


class MapOf(Kind):
    """A dict. Two keys that `key` reads alike are a problem."""

    is_container = True

    def __init__(self, key: Kind, item: Kind) -> None:
        self._key, self._item = key, item
        self.label = f"table of {key.label} = {item.label}"

    def read(self, value: object, location: Location) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        spellings: dict[Any, str] = {}
        for text, item in table_of(value).items():
            here = location.at(text)
            if is_garbled(text):
                here.report(f"the name {GARBLED}")
                continue
            key = here.read(self._key, text)
            if key is not FAILED and spellings.setdefault(key, text) != text:
                here.report(f"this is {quoted(spellings[key])} again; keep one of them")
            found[key] = self._read_item(item, here)
        self._remember(found, location)
        return {key: item for key, item in found.items() if key is not FAILED and item is not FAILED}

    def _read_item(self, item: object, location: Location) -> Any:
        return location.read(self._item, item)

    def _remember(self, found: dict[Any, Any], location: Location) -> None:
        pass

    def show(self, value: Any) -> str:
        return "{}"

    def sections(self, heading: str) -> Iterator[tuple[str, type[Section]]]:
        return self._item.sections(f"{heading}.NAME")


class Named(MapOf):
    """Tables such as [remotes.NAME], to which later settings can refer."""

    def __init__(self, key: Kind, item: TableOf) -> None:
        super().__init__(key, item)
        self._settings = settings_of(item._cls)

    def _read_item(self, item: object, location: Location) -> Any:
        *outer, name = map(str, location.key_path)
        if name in self._settings and not isinstance(item, dict) and item is not FAILED:
            location.report(f"the table around this setting needs a name, as in [{outer[0]}.NAME]")
        elif labels := self._unquoted_labels(item):
            heading = dotted((*outer, ".".join([name, *labels])))
            location.report(f"a name with dots needs quotes: [{heading}]")
        else:
            return location.read(self._item, item)
        return FAILED

    def _unquoted_labels(self, item: object) -> list[str]:
        """TOML reads [zones.example.com] as a table "com" within the table "example"."""
        if isinstance(item, dict) and item and all(isinstance(inner, dict) for inner in item.values()):
            label, inner = next(iter(item.items()))
            if label not in self._settings and not is_reference(inner):
                return [label, *self._unquoted_labels(inner)]
        return []

    def _remember(self, found: dict[Any, Any], location: Location) -> None:
        location.state.named[str(location.key_path[0])] = {
            key: item for key, item in found.items() if isinstance(key, str)
        }
