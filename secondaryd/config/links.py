"""Kinds of value that name a table elsewhere in the file."""

import re
from contextlib import suppress
from typing import Any

from secondaryd.config.problems import dotted, quoted, suggestion
from secondaryd.config.setting import FAILED, AlreadyReported, Kind, Location
from secondaryd.config.values import ListOf, text_of
from secondaryd.net.acl import Acl, Rule
from secondaryd.net.address import parse_network
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import Key


def look_up(table: str, name: str, location: Location) -> Any:
    """The parsed table [TABLE.NAME]. Raises ValueError if there is none."""
    known = location.state.named.get(table, {})
    if name not in known:
        advice = suggestion(name, known, f"define it as [{dotted((table, name))}]")
        raise ValueError(f"unknown {table.removesuffix('s')} {quoted(name)}{advice}")
    if known[name] is FAILED:
        raise AlreadyReported
    return known[name]


class NameOf(Kind):
    """The name of one of the tables [TABLE.NAME], as text."""

    def __init__(self, table: str) -> None:
        self._table = table
        self.label = f"name in [{table}]"

    def read(self, value: object, location: Location) -> str:
        name = text_of(value, "a name")
        look_up(self._table, name, location)
        return name


class KeyName(Kind):
    """A Key. Its name is a domain name, so letter case and a last dot do not matter."""

    label = "name in [keys]"

    def read(self, value: object, location: Location) -> Key:
        name = text_of(value, "a key's name")
        known = location.state.named.get("keys", {})
        if name not in known:
            with suppress(ValueError):
                wire = name_from_text(name).lower()
                name = next((text for text, key in known.items() if key is not FAILED and key.name == wire), name)
        key: Key = look_up("keys", name, location)
        return key


class _AclRule(Kind):
    label = "rule"

    def read(self, value: object, location: Location) -> Rule:
        conditions: dict[str, Any] = {}
        for word in re.sub(r"\b(key|tls):\s+", r"\1:", text_of(value, "a rule")).split():
            name, condition = self._condition(word, location)
            if name in conditions:
                raise ValueError("a rule has at most one address, one key and one certificate; make several rules")
            conditions[name] = condition
        if not conditions:
            raise ValueError("the rule is empty; remove it")
        return Rule(**conditions)

    def _condition(self, word: str, location: Location) -> tuple[str, object]:
        prefix, _, rest = word.partition(":")
        if prefix.lower() == "key" and rest:
            return "key_name", KeyName().read(rest, location).name
        if prefix.lower() == "tls" and rest:
            return "client_name", rest.lower().removesuffix(".")
        if word.lower() == "any":
            return "network", None
        if word in location.state.named.get("keys", {}):
            raise ValueError(f'{quoted(word)} is a key; write "key:{word}"')
        if word in location.state.named.get("remotes", {}):
            raise ValueError(f'{quoted(word)} is a remote; write its address, or "key:NAME"')
        try:
            return "network", parse_network(word)
        except ValueError as error:
            if "/" in word:
                raise
            forms = 'an address without a port, a prefix, "key:NAME", "tls:NAME" or "any"'
            raise ValueError(f"{quoted(word)} is not {forms}") from error


class Access(ListOf):
    """An Acl."""

    def __init__(self) -> None:
        super().__init__(_AclRule())
        self.label = "access list"

    def read(self, value: object, location: Location) -> Acl:
        return Acl(super().read(value, location))

    def show(self, value: Acl) -> str:
        return f"[{', '.join(quoted(str(rule.network or 'any')) for rule in value.rules)}]"
