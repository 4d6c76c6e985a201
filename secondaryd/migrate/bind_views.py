"""BIND's views. We have one version of each zone, so by default only the view that the public sees is taken."""

from collections.abc import Callable, Sequence
from itertools import takewhile

from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.errors import SecondarydError
from secondaryd.migrate.bind_access import Audience
from secondaryd.migrate.bind_lists import BindLists, by_name
from secondaryd.migrate.clients import EVERYBODY, Clients
from secondaryd.migrate.files import every
from secondaryd.migrate.plan import ImportPlan, boolean

KEYWORDS = {"match-clients", "match-destinations"}
_EVERYWHERE = ("any", "0.0.0.0/0", "0/0")
_NAMED = 5


def chosen(top: list[Statement], wanted: Sequence[str], plan: ImportPlan) -> list[Statement]:
    """The views to take, in order. Each of the others is noted, with its zones."""
    views = by_name(top, "view")
    names = list(dict.fromkeys(name.lower() for name in wanted))
    for name in names:
        if name not in views:
            raise SecondarydError(f"there is no view {quoted(name)}; the views are: {', '.join(views) or 'none'}")
    names = names or [name for name, view in views.items() if is_public(view, top)][:1]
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


def audience(view: Statement, top: list[Statement], lists_of: Callable[[Statement], BindLists]) -> Audience:
    """A client gets the first view that matches it. Raises ValueError if we cannot tell this view's from the rest.

    An earlier view with a condition that a client can avoid, such as the address that it asks, takes nobody away.
    Lists like `localnets` cannot be known here: for transfers they take away everybody, and for queries nobody.
    """
    lists = lists_of(view)
    if not all(map(lists.covers_listeners, every(view.block, "match-destinations"))):
        raise ValueError("its view is reached only at some of the server's addresses (match-destinations)")
    queries = transfers = _matched(view, lists, allows=True)
    for earlier in takewhile(lambda one: one is not view, every(top, "view")):
        lists = lists_of(earlier)
        is_avoidable = not all(map(lists.covers_listeners, every(earlier.block, "match-destinations")))
        if is_internet(earlier) and not is_avoidable and not boolean(earlier.value("match-recursive-only")):
            queries -= _matched(earlier, lists, allows=True)
            transfers -= _matched(earlier, lists, allows=False)
    return Audience(queries, transfers)


def _matched(view: Statement, lists: BindLists, *, allows: bool) -> Clients:
    statement = view.find("match-clients")
    return lists.clients(statement, allows) if statement else EVERYBODY


def is_public(view: Statement, top: list[Statement]) -> bool:
    acls = by_name(top, "acl")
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
