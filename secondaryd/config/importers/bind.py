"""named.conf."""

from pathlib import Path

from secondaryd.config import braces
from secondaryd.config.braces import Statement
from secondaryd.config.importers.bind_lists import PRIMARIES, SERVER_LISTS, Lists, by_name
from secondaryd.config.importers.clients import EVERYBODY, NOBODY
from secondaryd.config.importers.files import Files, every, last
from secondaryd.config.importers.plan import Plan, Settings, switch
from secondaryd.config.problems import quoted
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint, parse_endpoint

_GLOBAL = {
    "transfers-in": "limits.transfers_in",
    "transfers-per-ns": "limits.transfers_in_per_primary",
    "transfers-out": "limits.transfers_out",
    "tcp-clients": "limits.tcp_connections",
    "max-udp-size": "server.udp_payload",
    "answer-cookie": "server.cookies",
}
_RATE = {
    "responses-per-second": "rate_limit.responses_per_second",
    "slip": "rate_limit.slip",
    "ipv4-prefix-length": "rate_limit.ipv4_prefix",
    "ipv6-prefix-length": "rate_limit.ipv6_prefix",
}
_PER_ZONE = {
    "request-ixfr": "zones.ixfr",
    "max-journal-size": "zones.journal_size",
    **{f"{end}-{timer}-time": f"zones.{end}_{timer}" for end in ("min", "max") for timer in ("refresh", "retry")},
}
_SOURCES = {kind: (f"{kind}-source", f"{kind}-source-v6") for kind in ("transfer", "notify")}
_INHERITED = {*_PER_ZONE, *_SOURCES["transfer"], *_SOURCES["notify"], "notify", "also-notify", "catalog-zones"}
_INHERITED |= {"allow-transfer", "allow-notify", "allow-query"}
_SHARED = {"key", "acl", "server", "tls", "zone", *SERVER_LISTS}
_OPTIONS = {*_GLOBAL, *_INHERITED, "directory", "port", "listen-on", "listen-on-v6", "rate-limit"}
_SECONDARY, _PRIMARY = ("secondary", "slave"), ("primary", "master")


def convert(path: Path, plan: Plan, view: str | None) -> None:
    top = Files(path, braces.parse, plan).read()
    options = [inner for block in every(top, "options") for inner in block.block or ()]
    inside = _chosen_view(top, view, plan)
    plan.leave_out(top, {*_SHARED, "options", "view"})
    plan.leave_out(options, _OPTIONS, "options")
    plan.leave_out(inside, _SHARED | _INHERITED, "view")
    statements = top + inside
    for name, key in by_name(statements, "key").items():
        with plan.attempt(key, f"key {quoted(name)}"):
            plan.add_key(name, key.value("algorithm"), key.value("secret"))
    for server in every(statements, "server"):
        plan.leave_out(server.block or (), ["keys"], "server")
    directory = path.absolute().parent / (last(options, "directory") or "")
    converter = _Converter(plan, Lists(statements, plan, directory, last(options, "port") or "53"), directory)
    converter.options(options)
    inherited = every(options + inside, *_INHERITED)
    for name, zone in by_name(statements, "zone").items():
        with plan.attempt(zone, f"zone {quoted(name)}"):
            plan.add_zone(name, converter.zone(zone, inherited))


def _chosen_view(top: list[Statement], wanted: str | None, plan: Plan) -> list[Statement]:
    """We answer all clients alike, so by default only a view that is open to all of them is taken."""
    views = by_name(top, "view")
    if wanted and wanted.lower() not in views:
        raise SecondarydError(f"there is no view {quoted(wanted)}; the views are: {', '.join(views) or 'none'}")
    chosen = wanted.lower() if wanted else next((name for name, view in views.items() if _is_open(view)), None)
    for name, view in views.items():
        if name != chosen:
            plan.note(view, f"left out: view {quoted(name)}; --view takes it instead")
    return views[chosen].block or [] if chosen else []


def _is_open(view: Statement) -> bool:
    lists = every(view.block, "match-clients", "match-destinations")
    is_internet = view.words[2:] == [] or view.words[2].lower() == "in"
    return is_internet and all(one.find("any") for one in lists)


def _sources(scope: dict[str, Statement], kind: str) -> list[str]:
    return [word for name in _SOURCES[kind] if name in scope for word in scope[name].words[1:2]]


class _Converter:
    def __init__(self, plan: Plan, lists: Lists, directory: Path) -> None:
        self._plan, self._lists, self._directory = plan, lists, directory

    def options(self, options: list[Statement]) -> None:
        plan = self._plan
        plan.copy(options, _GLOBAL)
        for rate in every(options, "rate-limit"):
            self._rate_limit(rate)
        addresses: dict[str, list[Endpoint]] = {"listen": [], "listen_tls": []}
        port = last(options, "port") or "53"
        for keyword, wildcard in ("listen-on", "0.0.0.0"), ("listen-on-v6", "::"):
            for one in every(options, keyword) or [Statement([keyword], [Statement(["any"], None, 0)], 0)]:
                with plan.attempt(one, keyword):
                    is_tls = self._serve_tls(one)
                    own_port = one.after("port") or ("853" if is_tls else port)
                    found = [parse_endpoint(f"{host}@{own_port}") for host in self._hosts(one, wildcard)]
                    addresses["listen_tls" if is_tls else "listen"] += found
        for setting, found in addresses.items():
            plan.listen(found, setting)

    def _rate_limit(self, rate: Statement) -> None:
        plan = self._plan
        if not switch(rate.value("log-only")):
            plan.copy(every(rate.block, "responses-per-second"), _RATE)
        if not plan.tables["rate_limit"]:
            plan.note(rate, "left out: rate-limit, which limits no responses")
            return
        plan.copy(rate.block or (), _RATE)
        plan.leave_out(rate.block or (), {*_RATE, "exempt-clients"}, "rate-limit")
        if exempt := rate.find("exempt-clients"):
            with plan.attempt(exempt, "exempt-clients"):
                plan.tables["rate_limit"]["exempt"] = self._lists.clients(exempt).prefixes()

    def _serve_tls(self, listen: Statement) -> bool:
        if listen.after("http"):
            raise ValueError("zones are not served over HTTP")
        if (name := listen.after("tls")) in (None, "none"):
            return False
        files = self._lists.tls_files(name or "")
        if "tls_cert" not in files:
            raise ValueError("TLS needs a certificate in a file")
        self._plan.tables["server"] |= {
            "tls_client_ca" if key == "tls_ca" else key: file for key, file in files.items()
        }
        return True

    def _hosts(self, listen: Statement, wildcard: str) -> list[str]:
        rules = [rule for rule in self._lists.clients(listen).prefixes() if (":" in rule) == (":" in wildcard)]
        if any("/" in rule for rule in rules if not rule.endswith("/0")):
            self._plan.note(listen, "left out: the prefixes here; add each of this machine's addresses to listen")
        return [wildcard if "/" in rule else rule for rule in rules if "/" not in rule or rule.endswith("/0")]

    def zone(self, zone: Statement, inherited: list[Statement]) -> Settings:
        own, kind = zone.block or [], (zone.value("type") or "").lower()
        if zone.words[2:] and zone.words[2].lower() != "in":
            raise ValueError("its class is not IN")
        if kind not in _SECONDARY + _PRIMARY:
            raise ValueError(f"its type is {kind}" if kind else "it has no type of its own")
        if kind in _PRIMARY:
            self._check_static(zone)
        self._plan.leave_out(own, {*_INHERITED, *PRIMARIES, "type", "file", "masterfile-format"}, "zone")
        scope = {statement.keyword: statement for statement in inherited + own}
        settings: Settings = {}
        self._plan.copy(scope.values(), _PER_ZONE, settings)
        if kind in _PRIMARY:
            settings["file"] = self._directory / (zone.value("file") or "")
        settings |= self._access(zone, scope) | {"notify": self._notify(zone, scope, kind in _PRIMARY)}
        if kind in _SECONDARY:
            settings["primaries"] = self._primaries(zone.find(*PRIMARIES), scope)
        return self._catalog(zone, scope, settings)

    def _check_static(self, zone: Statement) -> None:
        updates = zone.find("allow-update")
        if zone.find("update-policy") or (updates and self._lists.clients(updates) != NOBODY):
            raise ValueError("it takes dynamic updates; keep BIND as its primary, and follow that")
        if zone.value("dnssec-policy") not in (None, "none") or switch(zone.value("inline-signing")):
            raise ValueError("BIND signs it; keep BIND as its primary, and follow that")
        if zone.value("masterfile-format") not in (None, "text"):
            raise ValueError("its file is not text; named-compilezone converts it")

    def _primaries(self, primaries: Statement | None, scope: dict[str, Statement]) -> list[str]:
        return list(self._lists.servers(primaries, _sources(scope, "transfer"))) if primaries else []

    def _access(self, zone: Statement, scope: dict[str, Statement]) -> Settings:
        plan, settings = self._plan, Settings()
        for keyword in "allow-transfer", "allow-notify":
            if statement := scope.get(keyword):
                with plan.attempt(statement, keyword):
                    settings[keyword.replace("-", "_")] = plan.access(statement, self._lists.clients(statement))
        if "allow-transfer" not in scope:
            plan.note(zone, "no allow-transfer, so nobody may transfer the zone; before 9.20 BIND let everybody")
        elif scope["allow-transfer"].after("transport") == "tls":
            settings["transfer_tls_only"] = True
        if query := scope.get("allow-query"):
            with plan.attempt(query, "allow-query"):
                if self._lists.clients(query).others != EVERYBODY.others:
                    raise ValueError("whoever can reach us gets answers")
        return settings

    def _notify(self, zone: Statement, scope: dict[str, Statement], is_primary: bool) -> list[str]:
        mode = (last(list(scope.values()), "notify") or "yes").lower()
        if switch(mode) is False or (mode.endswith("-only") and not is_primary):
            return []
        if mode != "explicit":
            self._plan.note(zone, 'left out: NOTIFY to the servers in the NS records; list them in "notify"')
        if also := scope.get("also-notify"):
            with self._plan.attempt(also, "also-notify"):
                return list(self._lists.servers(also, _sources(scope, "notify")))
        return []

    def _catalog(self, zone: Statement, scope: dict[str, Statement], settings: Settings) -> Settings:
        listed = every(scope["catalog-zones"].block, "zone") if "catalog-zones" in scope else []
        for entry in listed:
            if (entry.after("zone") or "").lower().rstrip(".") == zone.words[1].lower().rstrip("."):
                return self._plan.as_catalog(entry, settings, {"primaries": self._primaries(entry, scope)})
        return settings
