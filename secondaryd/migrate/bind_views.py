"""BIND's views. We answer all clients alike, so by default only the view that the public sees is taken."""

from collections.abc import Sequence

from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.errors import SecondarydError
from secondaryd.migrate.bind_lists import by_name
from secondaryd.migrate.files import every
from secondaryd.migrate.plan import ImportPlan, boolean

_EVERYWHERE = ("any", "0.0.0.0/0", "0/0")
_NAMED = 5


def chosen(top: list[Statement], wanted: Sequence[str], plan: ImportPlan) -> list[Statement]:
    """The views to take, in order. Each of the others is noted, with its zones."""
    views, acls = by_name(top, "view"), by_name(top, "acl")
    names = list(dict.fromkeys(name.lower() for name in wanted))
    for name in names:
        if name not in views:
            raise SecondarydError(f"there is no view {quoted(name)}; the views are: {', '.join(views) or 'none'}")
    names = names or [name for name, view in views.items() if _is_public(view, acls)][:1]
    for name, view in views.items():
        if name not in names:
            zones = list(by_name(view.block or [], "zone"))
            plan.skip_zones(zones)
            listed = ", ".join(zones[:_NAMED]) + f" and {len(zones) - _NAMED:,} more" * (len(zones) > _NAMED)
            plan.note(view, f"left out: view {quoted(name)}, with {listed or 'no zones'}; --view takes it")
    return [views[name] for name in names]


def is_internet(statement: Statement) -> bool:
    """The class of a view or a zone."""
    return [word.lower() for word in statement.words[2:]] in ([], ["in"])


def _is_public(view: Statement, acls: dict[str, Statement]) -> bool:
    lists = every(view.block, "match-clients", "match-destinations")
    is_recursive = boolean(view.value("match-recursive-only"))
    return is_internet(view) and not is_recursive and all(_has_everybody(one, acls) for one in lists)


def _has_everybody(clients: Statement, acls: dict[str, Statement]) -> bool:
    """Apart from those whom it excepts."""
    unseen, seen = list(clients.block or ()), set()
    for element in unseen:
        if element.keyword in _EVERYWHERE:
            return True
        if element.keyword in acls and element.keyword not in seen:
            seen.add(element.keyword)
            unseen += acls[element.keyword].block or ()
    return False
