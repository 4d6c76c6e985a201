"""Who may do what with a zone of Knot DNS's: its ACLs, the automatic ones, and mod-queryacl."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import or_

from secondaryd.config.braces import Statement
from secondaryd.migrate import access
from secondaryd.migrate.clients import EVERYBODY, Clients, first_match
from secondaryd.migrate.files import arguments, every, last
from secondaryd.migrate.plan import ImportPlan, Settings, boolean

_AUTOMATIC = {"transfer": "notify", "notify": "master"}  # Whose remotes may do each, with automatic-acl.


class KnotAccess:
    """`item` finds an item by its section and id, and `remotes` those that some names stand for."""

    def __init__(
        self,
        plan: ImportPlan,
        item: Callable[[str, str], Statement],
        remotes: Callable[[list[str]], Iterator[Statement]],
        is_automatic: bool,
    ) -> None:
        self._plan, self._item, self._remotes, self._is_automatic = plan, item, remotes, is_automatic

    def settings_for(
        self, zone: Statement, statements: list[Statement], modules: list[str], primaries: list[str]
    ) -> Settings:
        """Raises ValueError if the zone's limits on queries cannot be kept."""
        plan, settings = self._plan, Settings()
        for action in "transfer", "notify":
            with plan.attempt(zone, "acl"):
                allowed = self._allowed(statements, action)
                settings[f"allow_{action}"] = access.rules_for(plan, zone, allowed)
                if action == "notify":
                    access.note_implied_notify(plan, zone, {"primaries": primaries}, allowed)
        askers = EVERYBODY
        if last(statements, "catalog-role") == "interpret":  # Knot answers for it only those who may transfer it.
            askers = self._allowed(statements, "transfer")
        for module in modules:
            if module.startswith("mod-queryacl/"):
                askers &= self._query_acl(self._item("mod-queryacl", module.partition("/")[2]))
        return settings | access.limit_queries(plan, zone, askers)

    def updaters(self, zone: Statement, statements: list[Statement], acls: list[Statement]) -> list[str]:
        """Raises ValueError."""
        if any(inner.keyword.startswith("update-") for acl in acls for inner in acl.block or ()):
            raise ValueError("an acl limits the names or types that may be updated, which we do not look at")
        return access.rules_for(self._plan, zone, self._allowed(statements, "update"))

    def _query_acl(self, module: Statement) -> Clients:
        if not all(map(_addresses(module, "interface").covers, self._plan.listening("listen", "listen_tls"))):
            raise ValueError("it is answered only on some of the server's addresses (mod-queryacl)")
        return _addresses(module, "address")

    def _allowed(self, statements: list[Statement], action: str) -> Clients:
        """The first rule that matches decides, and one with no action refuses.

        Unless it denies, a rule with no key matches only unsigned requests. We cannot tell those apart, so it
        counts for signed ones too, except that it hides no later rule that names their key.
        """
        rules = list(self._rules(statements, action))
        for_all = first_match((allows, clients) for allows, _, clients in rules)
        signed = [(allows, clients) for allows, denies, clients in rules if denies or clients.keyed]
        return for_all | first_match(signed)

    def _rules(self, statements: list[Statement], action: str) -> Iterator[tuple[bool, bool, Clients]]:
        """Whether each allows, whether it says `deny`, and whom it matches."""
        if self._is_automatic and action in _AUTOMATIC:
            for remote in self._remotes(arguments(statements, _AUTOMATIC[action])):
                if boolean(remote.value("automatic-acl")) is not False:
                    yield True, False, self._clients(remote)
        for acl in (self._item("acl", name) for name in arguments(statements, "acl")):
            actions, denies = arguments(acl.block, "action"), bool(boolean(acl.value("deny")))
            if action in actions or not actions:
                own = self._clients(acl)
                members = [own & self._clients(one) for one in self._remotes(arguments(acl.block, "remote"))]
                for clients in members or [own]:
                    yield bool(actions) and not denies, denies, clients

    def _clients(self, item: Statement) -> Clients:
        """Whom an acl or a remote matches."""
        if every(item.block, "cert-key", "cert-hostname", "protocol"):
            raise ValueError("it has conditions on certificates or protocols")
        keys = [Clients.with_key(self._plan.key(name)) for name in arguments(item.block, "key")]
        return _addresses(item, "address") & reduce(or_, keys or [EVERYBODY])


def _addresses(item: Statement, keyword: str) -> Clients:
    """Everybody, if there are none."""
    return reduce(or_, [Clients.at(word.partition("@")[0]) for word in arguments(item.block, keyword)] or [EVERYBODY])
