"""Who may do what with a zone of Knot DNS's: its ACLs, the automatic ones, and mod-queryacl."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import reduce
from itertools import product
from operator import or_
from typing import NamedTuple

from secondaryd.config.braces import Statement
from secondaryd.migrate import access, unknown
from secondaryd.migrate.clients import EVERYBODY, NOBODY, Clients, first_match
from secondaryd.migrate.files import arguments, every, last
from secondaryd.migrate.plan import LISTENING, ImportPlan, Settings, boolean

SECURED = ("tls", "quic")
_PLAIN = ("udp", "tcp")
_AUTOMATIC = {"transfer": "notify", "notify": "master"}  # Whose remotes may do each, with automatic-acl.
_IN_ANY_ITEM = {"id", "comment", "address"}
_IN_ACL = {*_IN_ANY_ITEM, "key", "remote", "action", "deny", "protocol", "cert-key", "cert-hostname"}
_IN_ACL |= {"update-type", "update-owner", "update-owner-match", "update-owner-name"}
_IN_REMOTE = {"cert-key", "cert-hostname", "automatic-acl", "block-notify-after-transfer"}


class _Request(NamedTuple):
    """`certificate` is the name in the client's verified certificate."""

    action: str
    protocol: str
    certificate: str | None = None


class KnotAccess:
    """`item` finds an item by its section and id, and `remotes` those that some names stand for.

    Knot's rules can tell four protocols apart. Ours hold for all, or with `transfer_tls_only` for the secured ones.
    """

    def __init__(
        self,
        plan: ImportPlan,
        item: Callable[[str, str], Statement],
        remotes: Callable[[list[str]], Iterator[Statement]],
        server: list[Statement],
    ) -> None:
        self._plan = plan
        self._item = item
        self._remotes = remotes
        self._is_automatic = bool(boolean(last(server, "automatic-acl")))
        self._secured = [protocol for protocol in SECURED if every(server, f"listen-{protocol}")]
        self._has_plain = bool(every(server, "listen")) or not self._secured

    def settings_for(
        self, zone: Statement, statements: list[Statement], modules: list[str], primaries: list[str]
    ) -> Settings:
        """Raises ValueError if the zone's limits on queries cannot be kept."""
        plan, settings = self._plan, Settings()
        with plan.attempt(zone, "acl"):
            settings |= self._transfers(zone, statements)
        with plan.attempt(zone, "acl"):
            by_any = self._by_any(statements, "notify", (*_PLAIN, *self._secured))
            access.note_implied_notify(plan, zone, {"primaries": primaries}, by_any)
            masters = [_addresses(one, "address") for one in self._remotes(arguments(statements, "master"))]
            settings["allow_notify"] = self._by_all(zone, statements, "notify", _union(masters))
        askers = EVERYBODY
        if last(statements, "catalog-role") == "interpret":  # Knot answers for it only those who may transfer it.
            askers = self._allowed(statements, _Request("transfer", "tcp"))
            others = [self._by_any(statements, action, ("tcp", *self._secured)) for action in ("query", "transfer")]
            if not (_union(others) - askers).is_empty():
                plan.note(zone, "allow_query became narrower: it has those who may transfer the catalog over plain TCP")
        for module in modules:
            if module.startswith("mod-queryacl/"):
                askers &= self._query_acl(self._item("mod-queryacl", module.partition("/")[2]))
        return settings | access.limit_queries(plan, zone, askers)

    def updaters(self, zone: Statement, statements: list[Statement], acls: list[Statement]) -> list[str]:
        """Raises ValueError."""
        if any(inner.keyword.startswith("update-") for acl in acls for inner in acl.block or ()):
            raise ValueError("an acl limits the names or types that may be updated, which we do not look at")
        return self._by_all(zone, statements, "update", NOBODY)

    def _transfers(self, zone: Statement, statements: list[Statement]) -> Settings:
        plan = self._plan
        plain = self._by_any(statements, "transfer", ["tcp"] if self._has_plain else [])
        secured = self._by_any(statements, "transfer", self._secured)
        allowed = secured if plain.is_empty() else plain
        if not (secured - allowed).is_empty():
            plan.note(
                zone, "allow_transfer became narrower: those who needed TLS or QUIC are left out, as others did not"
            )
        if self._secured and not (allowed - secured).is_empty():
            plan.note(zone, "those who could transfer the zone only over plain TCP may now use TLS and QUIC too")
        rules = access.rules_for(plan, zone, allowed)
        for name in self._certificate_names(statements):
            holders = self._by_any(statements, "transfer", self._secured, name)
            its_own = (rule for rule in access.rules_for(plan, zone, holders) if rule not in rules)
            rules = rules + [access.with_certificate(rule, name) for rule in its_own]
        if "proxy_from" in plan.tables["server"] and not plain.is_empty():
            plan.note(zone, "proxies are now believed over TCP too, so they can transfer the zone in a client's name")
        is_secured = plain.is_empty() and bool(rules)
        return {"allow_transfer": rules} | ({"transfer_tls_only": True} if is_secured else {})

    def _by_all(self, zone: Statement, statements: list[Statement], action: str, implied: Clients) -> list[str]:
        """The rules for those who may use both UDP and TCP. The `implied` need none."""
        by_udp, by_tcp = (self._allowed(statements, _Request(action, protocol)) for protocol in _PLAIN)
        allowed = by_udp & by_tcp
        ways = product((*_PLAIN, *self._secured), (None, *self._certificate_names(statements)))
        if any(not (self._allowed(statements, _Request(action, *way)) - allowed - implied).is_empty() for way in ways):
            self._plan.note(zone, f"the list for {action} became narrower: ours cannot tell protocols apart")
        return access.rules_for(self._plan, zone, allowed)

    def _by_any(
        self, statements: list[Statement], action: str, protocols: Collection[str], certificate: str | None = None
    ) -> Clients:
        return _union(self._allowed(statements, _Request(action, protocol, certificate)) for protocol in protocols)

    def _certificate_names(self, statements: list[Statement]) -> list[str]:
        acls = self._acls(statements)
        named = [name for one in acls for name in arguments(one.block, "remote")] + arguments(statements, "notify")
        items = *acls, *self._remotes(named)
        names = (name.lower() for one in items for name in arguments(one.block, "cert-hostname"))
        return list(dict.fromkeys(names))

    def _acls(self, statements: list[Statement]) -> list[Statement]:
        return [self._item("acl", name) for name in arguments(statements, "acl")]

    def _query_acl(self, module: Statement) -> Clients:
        if other := next((one for one in module.block or () if one.keyword not in {*_IN_ANY_ITEM, "interface"}), None):
            raise ValueError(f"{other.keyword} in its mod-queryacl is not understood")
        if not all(map(_addresses(module, "interface").covers, self._plan.listening(*LISTENING))):
            raise ValueError("it is answered only on some of the server's addresses (mod-queryacl)")
        return _addresses(module, "address")

    def _allowed(self, statements: list[Statement], request: _Request) -> Clients:
        """The first rule that matches decides, and one with no action refuses.

        Unless it denies, a rule with no key matches only unsigned requests. We cannot tell those apart, so it
        counts for signed ones too, except that it hides no later rule that names their key.
        """
        rules = list(self._rules(statements, request))
        for_all = first_match((allows, clients) for allows, _, clients in rules)
        signed = [(allows, clients) for allows, denies, clients in rules if denies or clients.keyed]
        return for_all | first_match(signed)

    def _rules(self, statements: list[Statement], request: _Request) -> Iterator[tuple[bool, bool, Clients]]:
        """Whether each allows, whether it says `deny`, and whom it matches."""
        if self._is_automatic and request.action in _AUTOMATIC:
            for remote in self._remotes(arguments(statements, _AUTOMATIC[request.action])):
                if boolean(remote.value("automatic-acl")) is not False:
                    yield True, False, self._of_remote(remote, request, allows=True)
        for acl in self._acls(statements):
            actions, denies = arguments(acl.block, "action"), bool(boolean(acl.value("deny")))
            if request.action in actions or not actions:
                allows = bool(actions) and not denies
                others = [one for one in acl.block or () if one.keyword not in _IN_ACL]
                protocols = arguments(acl.block, "protocol") or [*_PLAIN, *SECURED]
                own = self._clients(acl, request, protocols, others, allows=allows)
                remotes = self._remotes(arguments(acl.block, "remote"))
                for clients in [own & self._of_remote(one, request, allows=allows) for one in remotes] or [own]:
                    yield allows, denies, clients

    def _of_remote(self, remote: Statement, request: _Request, *, allows: bool) -> Clients:
        """From Knot DNS 3.4, a remote matches only by the protocol with which it is reached. Before, it did by any."""
        protocols = [protocol for protocol in SECURED[::-1] if boolean(remote.value(protocol))][:1] or [*_PLAIN]
        others = unknown.may_limit_access(remote.block or (), _IN_REMOTE)
        return self._clients(remote, request, protocols, others, allows=allows)

    def _clients(
        self, item: Statement, request: _Request, protocols: list[str], others: list[Statement], *, allows: bool
    ) -> Clients:
        """Whom an acl or a remote matches. A condition that we cannot test counts against the client."""
        names = [name.lower() for name in arguments(item.block, "cert-hostname")]
        untested = every(item.block, "cert-key")
        if "tls_client_ca" not in self._plan.tables["server"]:
            untested += every(item.block, "cert-hostname")
        for one in untested if request.action != "notify" else ():
            self._plan.note(one, f"left out: {one.keyword}, so access became narrower; we need a name and one ca-file")
        for one in others:
            self._plan.note(one, f"left out: {one.keyword}, which is not understood, so access became narrower")
        if request.protocol not in protocols or ((names or untested) and request.protocol not in SECURED):
            return NOBODY
        if allows and (untested or others or (names and request.certificate not in names)):
            return NOBODY
        keys = [Clients.with_key(self._plan.key(name)) for name in arguments(item.block, "key")]
        return _addresses(item, "address") & _union(keys or [EVERYBODY])


def _union(sets: Iterable[Clients]) -> Clients:
    return reduce(or_, sets, NOBODY)


def _addresses(item: Statement, keyword: str) -> Clients:
    """Everybody, if there are none. Nobody reaches us through a Unix socket."""
    words = arguments(item.block, keyword)
    return _union(Clients.at(word.partition("@")[0]) for word in words if word[:1] != "/") if words else EVERYBODY
