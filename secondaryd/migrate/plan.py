"""Our configuration as an importer builds it up, with notes on what did not fit."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from secondaryd.config.braces import Statement
from secondaryd.config.keys import DEFAULT_ALGORITHM, algorithm_name, decode_secret
from secondaryd.config.load import sections
from secondaryd.config.problems import Problem, dotted, masked, quoted
from secondaryd.config.setting import Location, ParseState, Setting, settings_of
from secondaryd.config.values import Name, Text
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.wire.tsig import ALGORITHMS

Settings = dict[str, Any]
LISTENING = ("listen", "listen_tls", "listen_quic")
_ZONE_ORDER = ("primaries", "file", "catalog", "groups", "notify", "allow_transfer", "allow_notify")
_NOT_UNDONE = ("primaries", "file", "include_dir")
_BOOLEANS = {"yes": True, "true": True, "on": True, "1": True, "no": False, "false": False, "off": False, "0": False}


def boolean(word: str | None) -> bool | None:
    return _BOOLEANS.get((word or "").lower())


class ImportPlan:
    """A method raises ValueError for what cannot be carried over; `attempt` turns that into a note."""

    def __init__(self) -> None:
        self.tables: dict[str, Settings] = {"server": {}, "limits": {}, "rate_limit": {}, "dnstap": {}}
        self.named: dict[str, dict[str, Settings]] = {"keys": {}, "remotes": {}, "templates": {}, "zones": {}}
        self._origins: set[bytes] = set()
        self._seen_zones: set[str] = set()
        self._notes: dict[str, dict[tuple[str, int], None]] = {}
        self._declared = {heading.strip("[]").removesuffix(".NAME"): settings_of(cls) for heading, cls in sections()}
        self._location = Location(ParseState(Path()))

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
        for text, locations in self._notes.items():
            more = f" ({len(locations):,} places; this is the first)" * (len(locations) > 1)
            notes.append(Problem(*next(iter(locations)), text + more))
        return sorted(notes)

    def copy(self, statements: Iterable[Statement], names: Mapping[str, str], zone: Settings | None = None) -> None:
        """Carry over settings that differ only in name. `names` gives ours, as "limits.tcp_idle" or "zones.ixfr"."""
        for statement in statements:
            if statement.keyword in names and len(statement.words) > 1:
                table, name = names[statement.keyword].split(".")
                one, word = self._declared[table][name], statement.words[1]
                value = _typed(word, one)
                try:
                    one.kind.read(value, self._location)
                except ValueError:
                    self.note(statement, f"left out: {statement.keyword} {word}: our {name} cannot have that value")
                else:
                    (self.tables[table] if zone is None else zone)[name] = value

    def dnstap(self, where: Statement, kind: str, path: Path) -> None:
        """`kind` is "socket" or "file"."""
        self.tables["dnstap"] = {kind: path}
        self.note(where, "dnstap now has every query and response, whatever was chosen here")

    def nsid(self, where: Statement, word: str, is_hex: bool) -> None:
        with self.attempt(where, where.keyword):
            text = bytes.fromhex(word).decode(errors="replace") if is_hex else word
            if not (text.isascii() and text.isprintable()):
                raise ValueError("ours is text, and this is not")
            self.copy([where._replace(words=[where.keyword, text])], {where.keyword: "server.nsid"})

    def listen(self, addresses: Iterable[Endpoint], setting: str = "listen") -> None:
        """An address that a wildcard covers is dropped. An empty `listen` is written too, since its default is not."""
        kept: list[Endpoint] = []
        for address in sorted(addresses, key=lambda one: not one.is_wildcard):
            if not any(map(address.overlaps, kept)):
                kept.append(address)
        if kept or setting == "listen":
            self.tables["server"][setting] = list(map(str, kept))

    def beside_proxies(self, where: Statement, ordinary: list[Endpoint], proxied: list[Endpoint]) -> list[Endpoint]:
        """Those of the addresses for the PROXY protocol that show nothing new, since ours answer without it too."""
        kept = [
            one
            for one in proxied
            if ip_address(one.host).is_loopback
            or any(
                other.host == one.host or (other.is_wildcard and other.overlaps(one._replace(port=other.port)))
                for other in ordinary
            )
        ]
        if proxied:
            self.note(where, "left out: proxy; list the proxies in proxy_from")
        for one in (one for one in proxied if one not in kept):
            self.note(where, f"left out: {one}, which answered only proxies; in listen it would answer anybody")
        return kept

    def listening(self, *settings: str) -> list[Endpoint]:
        return [parse_endpoint(address) for name in settings for address in self.tables["server"].get(name, ())]

    def add_key(self, name: str, algorithm: str | None, secret: str | None) -> None:
        Name().read(name, self._location)
        key = _key_table(algorithm, secret)
        if key["algorithm"] not in ALGORITHMS:
            raise ValueError(f"its algorithm is not one of {', '.join(ALGORITHMS)}")
        decode_secret(secret or "")
        if self.named["keys"].setdefault(_normalised(name), key) != key:
            raise ValueError("another of that name came first")

    def has_key(self, name: str, algorithm: str | None, secret: str | None) -> bool:
        """Whether our key of that name is this one."""
        return self.named["keys"].get(_normalised(name)) == _key_table(algorithm, secret)

    def key(self, name: str) -> str:
        if _normalised(name) not in self.named["keys"]:
            raise ValueError(f"the key {quoted(name)} is missing or was left out")
        return _normalised(name)

    def remote(self, address: Endpoint, name: str | None = None, **settings: object) -> str:
        """How a zone refers to a server: by its address, if nothing more is to be said."""
        settings = {"address": str(address)} | {key: value for key, value in settings.items() if value}
        if address.is_wildcard:
            raise ValueError(f"nothing can be sent to {address.host}")
        if len(settings) == 1 and not name:
            return address.host if address.port == 53 else str(address)
        name = name or "server-" + re.sub(r"\W+", "-", address.host).strip("-")
        return _unique_name(self.named["remotes"], name, settings)

    def source(self, address: Endpoint, sources: Iterable[Statement]) -> str | None:
        """The first of our own addresses that is of the same family."""
        for statement in sources:
            if statement.after("port") not in (None, "*", "0") or any("@" in word for word in statement.words):
                self.note(statement, f"left out: the port in {statement.keyword}; we send from a random one")
            for own in (parse_endpoint(word) for word in statement.words[1:] if "." in word or ":" in word):
                if (":" in own.host) == (":" in address.host):
                    return None if own.is_wildcard else own.host
        return None

    def add_zone(self, where: Statement, name: str, convert: Callable[[], Settings]) -> None:
        """The zone, or else a note on why not."""
        self._seen_zones.add(_normalised(name))
        with self.attempt(where, f"zone {quoted(name)}"):
            origin = Name().read(name, self._location)
            if origin in self._origins:
                raise ValueError("another of that name came first")
            self.named["zones"][_normalised(name)] = self._simplified(self._servable(convert()))
            self._origins.add(origin)

    def skip_zones(self, names: Iterable[str]) -> None:
        """Count zones that a note has said are left out."""
        self._seen_zones.update(map(_normalised, names))

    def _servable(self, settings: Settings) -> Settings:
        if not settings.get("primaries") and "file" not in settings:
            raise ValueError("it has no primary that we could carry over")
        if "file" in settings and not os.path.isfile(settings["file"]):
            raise ValueError(f"it is a primary zone, and there is no file {settings['file']}")
        return settings

    def as_catalog(self, own: Settings, members: Settings, groups: dict[str, Settings]) -> Settings:
        """Each group becomes a template, and so do the settings of all other members."""
        tables = {name: self._template(settings, own) for name, settings in (groups | {"*": members}).items()}
        if not own.get("primaries") and not all(table.get("primaries") for table in tables.values()):
            raise ValueError("its members have no primary that we could carry over")
        inherited = {"allow_query": ["any"]} | own  # Any other list that is not given is empty.
        if all(inherited.get(name, []) == value for name, value in tables["*"].items()):
            del tables["*"]
        templates = self.named["templates"]
        names = {name: _unique_name(templates, name.replace("*", "members"), table) for name, table in tables.items()}
        return own | {"catalog": True} | ({"groups": names} if names else {})

    def _template(self, settings: Settings, catalog: Settings) -> Settings:
        """Members stand alone in the other servers. Ours inherit, so a template must undo what its catalog sets."""
        defaults = {key: self._declared["zones"][key].default for key in catalog if key not in _NOT_UNDONE}
        undone = {key: int(one) if isinstance(one, float) else one for key, one in defaults.items()}
        undone = {key: one if isinstance(one, int | str) else [] for key, one in undone.items()}
        undone |= {"allow_query": ["any"]} if "allow_query" in catalog else {}
        table = undone | {key: value for key, value in settings.items() if value or key != "primaries"}
        return self._with_ordered_bounds(table)

    def _simplified(self, zone: Settings) -> Settings:
        """Without empty lists, or NOTIFY rules for primaries, which may notify anyway."""
        remotes = [self.named["remotes"].get(name, {"address": name}) for name in zone.get("primaries", ())]
        implied = {parse_endpoint(one["address"]).host for one in remotes}
        rules = zone.get("allow_notify", ()) if remotes else ()
        zone["allow_notify"] = [rule for rule in rules if rule.split()[0] not in implied]
        ordered = {name: zone[name] for name in _ZONE_ORDER if name in zone} | self._with_ordered_bounds(zone)
        return {name: value for name, value in ordered.items() if value != [] or name == "allow_query"}

    def _with_ordered_bounds(self, zone: Settings) -> Settings:
        """An upper bound that is not given is raised if the lower one would pass it."""
        for least, most in ("min_refresh", "max_refresh"), ("min_retry", "max_retry"):
            one = self._declared["zones"][most]
            if least in zone and one.kind.read(zone[least], self._location) > one.default:
                zone.setdefault(most, zone[least])
        return zone

    def counts(self) -> Counter[str]:
        kinds = ["primary" if "file" in zone else "secondary" for zone in self.named["zones"].values()]
        lost = self._seen_zones - self.named["zones"].keys()
        return Counter(kinds + ["key"] * len(self.named["keys"]) + ["left out"] * len(lost))

    def to_toml(self) -> str:
        tables = [(name, settings) for name, settings in self.tables.items() if settings]
        for kind, group in self.named.items():
            tables += [(dotted((kind, name)), settings) for name, settings in group.items()]
        return "\n".join(
            f"[{heading}]\n" + "".join(f"{name} = {_toml(value)}\n" for name, value in settings.items())
            for heading, settings in tables
        )


def _typed(word: str, setting: Setting) -> object:
    if isinstance(setting.default, bool):
        return boolean(word)
    return int(word) if word.isascii() and word.isdigit() and not isinstance(setting.kind, Text) else word


def _key_table(algorithm: str | None, secret: str | None) -> Settings:
    algorithm = "hmac-" + algorithm_name(algorithm or DEFAULT_ALGORITHM).removeprefix("hmac-")
    return {"algorithm": algorithm, "secret": "".join((secret or "").split())}


def _unique_name(tables: dict[str, Settings], stem: str, settings: Settings) -> str:
    """The name of a table with these settings: the stem, or the stem and a number if that is taken."""
    name, number = stem, 1
    while tables.setdefault(name, settings) != settings:
        number += 1
        name = f"{stem}-{number}"
    return name


def _normalised(name: str) -> str:
    return name.lower().removesuffix(".") or "."


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(dict.fromkeys(map(_toml, value)))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{quoted(name)} = {_toml(item)}' for name, item in value.items())} }}"
    return str(value).lower() if isinstance(value, int) else quoted(str(value))
