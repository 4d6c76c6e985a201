"""Who may do what with a zone of BIND's: its own lists, within its view's clients and less the blackhole."""

from typing import NamedTuple

from secondaryd.config.braces import Statement
from secondaryd.migrate import access
from secondaryd.migrate.bind_lists import BindLists, require_known_words
from secondaryd.migrate.clients import EVERYBODY, NOBODY, Clients
from secondaryd.migrate.plan import ImportPlan, Settings

_LISTS = {
    "allow-transfer": "allow_transfer",
    "allow-notify": "allow_notify",
    "allow-update-forwarding": "forward_updates",
}
KEYWORDS = {*_LISTS, "allow-query", "allow-query-on"}
Scope = dict[str, Statement]  # What holds for a zone: its own statements, over its view's, over the options.


class Audience(NamedTuple):
    """The clients that reach a zone. Where that is not known, transfers get fewer than queries do."""

    queries: Clients = EVERYBODY
    transfers: Clients = EVERYBODY


def settings_for(plan: ImportPlan, lists: BindLists, zone: Statement, scope: Scope, audience: Audience) -> Settings:
    """Raises ValueError if the zone's limits on queries cannot be kept."""
    settings = Settings()
    for keyword, ours in _LISTS.items():
        if statement := scope.get(keyword):
            with plan.attempt(statement, keyword):
                require_known_words(statement, *(("port", "transport") if keyword == "allow-transfer" else ()))
                clients = _within(plan, statement, lists.clients(statement), audience.transfers)
                settings[ours] = access.rules_for(plan, statement, clients)
    if transfer := scope.get("allow-transfer"):
        _limit_listeners(plan, transfer, settings)
    else:
        plan.note(zone, "no allow-transfer, so nobody may transfer the zone; before 9.20 BIND let everybody")
    where = scope.get("allow-query", zone)
    askers = may_query(lists, scope) & audience.queries
    if "tls_client_ca" in plan.tables["server"] and not plan.listening("listen"):
        plan.note(where, 'left out: queries from any certificate; name each in allow_query, as "tls:NAME"')
        askers = NOBODY
    return settings | access.limit_queries(plan, where, askers)


def may_query(lists: BindLists, scope: Scope) -> Clients:
    for keyword in scope.keys() & {"allow-query", "allow-query-on"}:
        require_known_words(scope[keyword])
    if (addresses := scope.get("allow-query-on")) and not lists.covers_listeners(addresses):
        raise ValueError("it is answered only on some of the server's addresses (allow-query-on)")
    return lists.clients(scope["allow-query"]) if "allow-query" in scope else EVERYBODY


def _within(plan: ImportPlan, where: Statement, listed: Clients, audience: Clients) -> Clients:
    """A key that only steers its holder to another view takes nothing from those who may ask unsigned."""
    allowed = listed & audience
    allowed |= listed & allowed.unsigned()
    if not (listed - allowed).is_empty():
        plan.note(where, f"{where.keyword} became narrower: it now holds only for clients that surely reached the zone")
    return allowed


def _limit_listeners(plan: ImportPlan, transfer: Statement, settings: Settings) -> None:
    transport, port = (transfer.after("transport") or "").lower(), transfer.after("port")
    listeners = plan.listening("listen_tls") + plan.listening("listen") * (transport != "tls")
    if port and any(str(address.port) != port for address in listeners):
        plan.note(transfer, "left out: allow-transfer, since the port in it is not the only one that we listen on")
        settings["allow_transfer"] = []
    elif transport not in ("", "tcp", "tls"):
        plan.note(transfer, f"left out: allow-transfer, since its transport {transport} is not understood")
        settings["allow_transfer"] = []
    elif transport == "tcp" and plan.listening("listen_tls"):
        plan.note(transfer, "left out: transport tcp in allow-transfer; the same clients may also use TLS")
    access.limit_transport(plan, transfer, settings, tls_only=transport == "tls")


def blackholed(lists: BindLists, options: list[Statement]) -> Clients:
    """Raises ValueError."""
    found = [one for one in options if one.keyword == "blackhole"]
    return lists.clients(found[-1], allows=False).unsigned() if found else NOBODY
