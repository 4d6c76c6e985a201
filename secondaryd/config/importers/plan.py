"""Our configuration as an importer builds it up, with notes on what did not fit."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from secondaryd.config.braces import Statement
from secondaryd.config.importers.clients import Clients
from secondaryd.config.keys import algorithm_name, decode_secret
from secondaryd.config.load import sections
from secondaryd.config.problems import Problem, dotted, masked, quoted
from secondaryd.config.setting import Place, Reading, settings_of
from secondaryd.config.values import Name
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.wire.tsig import ALGORITHMS

Settings = dict[str, Any]
_ZONE_ORDER = ("primaries", "file", "catalog", "groups", "notify", "allow_transfer", "allow_notify")
_SWITCHES = {"yes": True, "true": True, "on": True, "1": True, "no": False, "false": False, "off": False, "0": False}


def switch(word: str | None) -> bool | None:
    return _SWITCHES.get((word or "").lower())


class Plan:
    """A method raises ValueError for what cannot be carried over; `attempt` turns that into a note."""

    def __init__(self) -> None:
        self.tables: dict[str, Settings] = {"server": {}, "limits": {}, "rate_limit": {}}
        self.named: dict[str, dict[str, Settings]] = {"keys": {}, "remotes": {}, "templates": {}, "zones": {}}
        self._origins: set[bytes] = set()
        self._notes: dict[str, dict[tuple[str, int], None]] = {}
        self._declared = {heading.strip("[]").removesuffix(".NAME"): settings_of(cls) for heading, cls in sections()}
        self._place = Place(Reading(Path()))

    def note(self, where: Statement, text: str) -> None:
        self._notes.setdefault(masked(text), {})[where.file, where.line] = None

    def leave_out(self, statements: Iterable[Statement], known: Iterable[str], within: str = "") -> None:
        """Note each statement that is not `known`, by its keyword alone: the rest might be a secret."""
        for statement in statements:
            if statement.keyword not in known:
                self.note(statement, f"left out: {within and within + ' '}{statement.keyword}")

    @contextmanager
    def attempt(self, where: Statement, what: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self.note(where, f"left out: {what}: {error}")

    def notes(self) -> list[Problem]:
        """The same note in many places is given once."""
        notes = []
        for text, places in self._notes.items():
            more = f" (and in {len(places) - 1:,} more places)" * (len(places) > 1)
            notes.append(Problem(*next(iter(places)), text + more))
        return sorted(notes)

    def copy(self, statements: Iterable[Statement], names: Mapping[str, str], zone: Settings | None = None) -> None:
        """Carry over settings that differ only in name. `names` gives ours, as "limits.tcp_idle" or "zones.ixfr"."""
        for statement in statements:
            if statement.keyword in names and len(statement.words) > 1:
                table, name = names[statement.keyword].split(".")
                one, word = self._declared[table][name], statement.words[1]
                value = switch(word) if isinstance(one.default, bool) else int(word) if word.isdecimal() else word
                with self.attempt(statement, statement.keyword):
                    one.kind.read(value, self._place)
                    (self.tables[table] if zone is None else zone)[name] = value

    def listen(self, addresses: Iterable[Endpoint], setting: str = "listen") -> None:
        """An address that a wildcard covers is dropped."""
        kept: list[Endpoint] = []
        for address in sorted(addresses, key=lambda one: not one.is_wildcard):
            if not any(map(address.overlaps, kept)):
                kept.append(address)
        if kept:
            self.tables["server"][setting] = list(map(str, kept))

    def add_key(self, name: str, algorithm: str | None, secret: str | None) -> None:
        Name().read(name, self._place)
        if (algorithm := algorithm_name(algorithm or "hmac-sha256")) not in ALGORITHMS:
            raise ValueError(f"its algorithm is not one of {', '.join(ALGORITHMS)}")
        decode_secret(secret or "")
        self.named["keys"][_plain(name)] = {"algorithm": algorithm, "secret": "".join((secret or "").split())}

    def key(self, name: str) -> str:
        if _plain(name) not in self.named["keys"]:
            raise ValueError(f"there is no key {quoted(name)}")
        return _plain(name)

    def remote(self, address: Endpoint, name: str | None = None, **settings: object) -> str:
        """How a zone refers to a server: by its address, if nothing more is to be said."""
        settings = {"address": str(address)} | {key: value for key, value in settings.items() if value}
        if address.is_wildcard:
            raise ValueError(f"nothing can be sent to {address.host}")
        if len(settings) == 1 and not name:
            return address.host if address.port == 53 else str(address)
        remotes = self.named["remotes"]
        name = stem = name or "server-" + re.sub(r"\W+", "-", address.host).strip("-")
        number = 1
        while remotes.setdefault(name, settings) != settings:
            number += 1
            name = f"{stem}-{number}"
        return name

    def access(self, where: Statement, clients: Clients) -> list[str]:
        rules, exact = clients.rules()
        if not exact:
            self.note(where, "a key cannot be denied, so this access list became narrower")
        return rules

    def add_zone(self, name: str, settings: Settings) -> None:
        origin = Name().read(name, self._place)
        if origin in self._origins:
            raise ValueError("it is given twice")
        if not settings.get("primaries") and ("file" not in settings or "catalog" in settings):
            raise ValueError("it has no primary that we could carry over")
        if "file" in settings and not os.path.isfile(settings["file"]):
            raise ValueError(f"it is a primary zone, and there is no file {settings['file']}")
        self._origins.add(origin)
        self.named["zones"][_plain(name)] = self._tidy(settings)

    def add_template(self, name: str, settings: Settings) -> None:
        """Its empty lists stay, since they override a catalog's."""
        self.named["templates"][name] = {key: value for key, value in settings.items() if key != "file"}

    def as_catalog(self, where: Statement, own: Settings, members: Settings) -> Settings:
        """Our members have their catalog's settings, so the two must become one."""
        members = {name: value for name, value in members.items() if name != "file"}
        merged = own | members | {"primaries": own.get("primaries", []) + members.get("primaries", [])}
        if any(own.get(name) != value for name, value in members.items() if value):
            self.note(where, "this catalog and its members now share their settings and primaries; look them over")
        return merged | {"catalog": True}

    def _tidy(self, zone: Settings) -> Settings:
        """Primaries may notify anyway. A bound is moved if the one across from it would otherwise pass it."""
        remotes = [self.named["remotes"].get(name, {"address": name}) for name in zone.get("primaries", ())]
        implied = {parse_endpoint(one["address"]).host for one in remotes}
        rules = zone.get("allow_notify", ()) if remotes else ()
        zone["allow_notify"] = [rule for rule in rules if rule.split()[0] not in implied]
        for least, most in ("min_refresh", "max_refresh"), ("min_retry", "max_retry"):
            one = self._declared["zones"][most]
            if least in zone and one.kind.read(zone[least], self._place) > one.default:
                zone.setdefault(most, zone[least])
        ordered = {name: zone[name] for name in _ZONE_ORDER if name in zone} | zone
        return {name: value for name, value in ordered.items() if value != []}

    def counts(self) -> Counter[str]:
        kinds = ["primary" if "file" in zone else "secondary" for zone in self.named["zones"].values()]
        return Counter(kinds + ["key"] * len(self.named["keys"]))

    def to_toml(self) -> str:
        tables = [(name, settings) for name, settings in self.tables.items() if settings]
        for kind, group in self.named.items():
            tables += [(dotted((kind, name)), settings) for name, settings in group.items()]
        return "\n".join(
            f"[{heading}]\n" + "".join(f"{name} = {_toml(value)}\n" for name, value in settings.items())
            for heading, settings in tables
        )


def _plain(name: str) -> str:
    return name.lower().removesuffix(".") or "."


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(dict.fromkeys(map(_toml, value)))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{quoted(name)} = {_toml(item)}' for name, item in value.items())} }}"
    return str(value).lower() if isinstance(value, int) else quoted(str(value))


def source_for(address: Endpoint, sources: Iterable[str]) -> str | None:
    """The first of our own addresses that is of the same family."""
    hosts = (parse_endpoint(source) for source in sources if source != "*")
    return next((one.host for one in hosts if (":" in one.host) == (":" in address.host) and not one.is_wildcard), None)
