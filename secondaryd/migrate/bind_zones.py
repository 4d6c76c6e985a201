"""What a zone statement of BIND's stands for: its template, the name of its file, and the order of its addresses."""

import re
from collections.abc import Iterator

from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate.bind_lists import MAX_DEPTH
from secondaryd.migrate.plan import ImportPlan

_TOKENS = {"name": "s", "type": "t", "view": "v", "char1": "1", "char2": "2", "char3": "3"}
_TOKENS |= {"label1": "z", "label2": "y", "label3": "x"}
_TYPES = {"master": "primary", "slave": "secondary"}


def with_template(zone: Statement, templates: dict[str, Statement], depth: int = 0) -> Statement:
    """With the statements of its template that it does not have itself. Raises ValueError."""
    if (name := zone.value("template")) is None:
        return zone
    if name.lower() not in templates or depth > MAX_DEPTH:
        raise ValueError(f"the template {quoted(name)} is missing, or names itself")
    own = [one for one in zone.block or () if one.keyword != "template"]
    given = {_synonym(one) for one in own} - {"plugin"}
    inherited = with_template(templates[name.lower()], templates, depth + 1).block or []
    return zone._replace(block=[one for one in inherited if _synonym(one) not in given] + own)


def _synonym(statement: Statement) -> str:
    return "primaries" if statement.keyword == "masters" else statement.keyword


def file_names(zone: Statement, origin: str, view: str) -> Iterator[str]:
    """The names that its `file` may stand for. Before BIND 9.21 it has no tokens, and BIND 9.21.26 counts the root
    as the first label, where its manual counts the top-level domain.
    """
    pattern = zone.value("file") or ""
    kind = (zone.value("type") or "").lower()
    yield pattern
    for root in [], ["."]:
        labels = [*root, *filter(None, origin.split(".")[::-1]), ".", ".", "."]
        values = [origin or ".", _TYPES.get(kind, kind), view, *origin.ljust(3, ".")[:3], *labels[:3]]
        name = pattern
        for (long, short), value in zip(_TOKENS.items(), values, strict=True):
            for token in rf"(?i)\${long}", f"%{short}":
                name = value.join(re.split(token, name, maxsplit=1))
        yield name


def rotates(plan: ImportPlan, order: Statement | None, origin: str | None) -> bool:
    """Whether BIND varies the order of any addresses in a zone, or with None in any zone.

    It does unless there is an `rrset-order`. Then the first rule that matches decides, and with none it does not.
    """
    if order is None:
        return True
    outcomes = {outcome for rtype in ("a", "aaaa") for outcome in _outcomes(order, rtype, origin)}
    if len(outcomes) > 1:
        plan.note(order, "rrset-order differs within a zone; rotate_addresses now holds for all of its addresses")
    return True in outcomes


def _outcomes(order: Statement, rtype: str, origin: str | None) -> Iterator[bool]:
    for rule in order.block or ():
        rclass, its_type, name, mode = ((rule.after(word) or "").lower() for word in ("class", "type", "name", "order"))
        if rclass not in ("", "any", "in") or its_type not in ("", "any", rtype):
            continue
        base = name.rstrip(".").removeprefix("*").removeprefix(".")
        is_wildcard = name == "" or name.startswith("*")
        is_whole = is_wildcard and _is_within(origin or "", base)
        if is_whole or origin is None or _is_within(base, origin):
            yield mode in ("random", "cyclic")
        if is_whole:
            return
    yield False


def _is_within(name: str, domain: str) -> bool:
    return not domain or f".{name}".endswith(f".{domain}")
