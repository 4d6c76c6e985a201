"""named.conf."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from secondaryd.config import braces
from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate import bind_options, bind_views
from secondaryd.migrate.bind_lists import PRIMARIES, SERVER_LISTS, SOURCES, BindLists, by_name
from secondaryd.migrate.clients import EVERYBODY
from secondaryd.migrate.files import ConfigFiles, every, last
from secondaryd.migrate.plan import ImportPlan, Settings, boolean

_PER_ZONE = {
    "request-ixfr": "zones.ixfr",
    "max-journal-size": "zones.journal_size",
    **{f"{end}-{timer}-time": f"zones.{end}_{timer}" for end in ("min", "max") for timer in ("refresh", "retry")},
}
_INHERITED = {*_PER_ZONE, *SOURCES["transfer"], *SOURCES["notify"], "notify", "also-notify", "catalog-zones"}
_INHERITED |= {"allow-transfer", "allow-notify", "allow-query"}
_INHERITED |= {"allow-update", "dnssec-policy", "auto-dnssec", "inline-signing", "masterfile-format"}
_SHARED = {"key", "acl", "server", "tls", "zone", *SERVER_LISTS}
_SECONDARY, _PRIMARY = ("secondary", "slave"), ("primary", "master")
Scope = dict[str, Statement]  # What holds for a zone: its own statements, over its view's, over the options.


def convert(path: Path, plan: ImportPlan, wanted_views: Sequence[str]) -> None:
    top = ConfigFiles(path, braces.parse, plan).read()
    options = [inner for block in every(top, "options") for inner in block.block or ()]
    views = bind_views.chosen(top, wanted_views, plan)
    insides = [inner for view in views for inner in view.block or ()]
    plan.leave_out(top, {*_SHARED, "options", "view"})
    plan.leave_out(options, {*bind_options.KEYWORDS, *_INHERITED, "directory", "allow-new-zones"}, "options")
    plan.leave_out(insides, {*_SHARED, *_INHERITED, "allow-new-zones"}, "view")
    for statement in every(options + insides, "allow-new-zones"):
        if boolean(last([statement], "allow-new-zones")):
            plan.note(statement, "left out: any zones from `rndc addzone`; include their .nzf file to take them")
    named = _Named(top, options, path.absolute().parent / (last(options, "directory") or ""), plan)
    bind_options.BindOptions(plan, named.view(None).lists).convert(options)
    for view in [named.view(one) for one in views] or [named.view(None)]:
        view.add_zones()


class _Named:
    """What all views share."""

    def __init__(self, top: list[Statement], options: list[Statement], directory: Path, plan: ImportPlan) -> None:
        self.top, self.options, self.directory, self.plan = top, options, directory, plan
        self._views: dict[int, _View] = {}

    def view(self, statement: Statement | None) -> "_View":
        """None is what stands outside any view."""
        if id(statement) not in self._views:
            self._views[id(statement)] = _View(self, statement.block or [] if statement else [])
        return self._views[id(statement)]


class _View:
    def __init__(self, named: _Named, inside: list[Statement]) -> None:
        self._named, self._plan, statements = named, named.plan, named.top + inside
        for name, key in by_name(statements, "key").items():
            with self._plan.attempt(key, f"key {quoted(name)}"):
                self._plan.add_key(name, key.value("algorithm"), key.value("secret"))
        self.lists = BindLists(statements, self._plan, named.directory, last(named.options, "port") or "53")
        self._inherited = {one.keyword: one for one in every(named.options + inside, *_INHERITED)}
        self._statements = [one for one in every(statements, "zone") if one.words[1:]]
        self._zones = {_name(one): one for one in self._statements}
        catalogs = self._inherited.get("catalog-zones")
        self._catalogs = {_name(one): one for one in every(catalogs.block if catalogs else None, "zone")}

    def add_zones(self) -> None:
        for zone in self._statements:
            self._plan.add_zone(zone, zone.words[1], partial(self._own_or_shared, zone))
        for name, entry in self._catalogs.items():
            if name not in self._zones:
                self._plan.note(entry, f"left out: the catalog {quoted(name)}, which has no zone statement")

    def _own_or_shared(self, zone: Statement) -> Settings:
        if (name := zone.value("in-view")) is None:
            return self._zone(zone)
        view = by_name(self._named.top, "view").get(name.lower())
        if not view or _name(zone) not in (owner := self._named.view(view))._zones:
            raise ValueError(f"it is not in the view {quoted(name)}")
        return owner._zone(owner._zones[_name(zone)])

    def _zone(self, zone: Statement) -> Settings:
        own, kind = zone.block or [], (zone.value("type") or "").lower()
        if not bind_views.is_internet(zone):
            raise ValueError("its class is not IN")
        if kind not in _SECONDARY + _PRIMARY:
            raise ValueError(f"its type is {kind}" if kind else "it has no type of its own")
        scope = self._inherited | {statement.keyword: statement for statement in own}
        self._check_static(scope, kind in _PRIMARY)
        self._plan.leave_out(own, {*_INHERITED, *PRIMARIES, "type", "file"}, "zone")
        settings = self._settings(zone, scope, kind in _PRIMARY)
        if kind in _PRIMARY:
            settings["file"] = self._named.directory / (zone.value("file") or "")
        else:
            settings["primaries"] = self._primaries(zone.find(*PRIMARIES), scope)
        return self._catalog(entry, settings) if (entry := self._catalogs.get(_name(zone))) else settings

    def _settings(self, where: Statement, scope: Scope, is_primary: bool) -> Settings:
        settings: Settings = {}
        self._plan.copy(scope.values(), _PER_ZONE, settings)
        return settings | self._access(where, scope) | {"notify": self._notify(where, scope, is_primary)}

    def _check_static(self, scope: Scope, is_primary: bool) -> None:
        """Served from its file or its primaries, a zone that BIND signs or updates would not be the same zone."""
        statements = list(scope.values())
        policy, automatic = last(statements, "dnssec-policy"), last(statements, "auto-dnssec")
        if {policy, automatic} - {None, "none", "off"} or boolean(last(statements, "inline-signing")):
            raise ValueError("BIND signs it; keep BIND as its primary, and follow that")
        if not is_primary:
            return
        updates = scope.get("allow-update")
        if "update-policy" in scope or (updates and any(one.keyword != "none" for one in updates.block or ())):
            raise ValueError("it takes dynamic updates; keep BIND as its primary, and follow that")
        if last(statements, "masterfile-format") not in (None, "text"):
            raise ValueError("its file is not text; named-compilezone converts it")

    def _primaries(self, primaries: Statement | None, scope: Scope) -> list[str]:
        return self.lists.servers(primaries, "transfer", scope) if primaries else []

    def _access(self, zone: Statement, scope: Scope) -> Settings:
        plan, settings = self._plan, Settings()
        for keyword in "allow-transfer", "allow-notify":
            if statement := scope.get(keyword):
                with plan.attempt(statement, keyword):
                    settings[keyword.replace("-", "_")] = plan.access(statement, self.lists.clients(statement))
                if statement.after("port"):
                    plan.note(statement, f"left out: the port in {keyword}; the list holds for all that we listen on")
        if "allow-transfer" not in scope:
            plan.note(zone, "no allow-transfer, so nobody may transfer the zone; before 9.20 BIND let everybody")
        elif scope["allow-transfer"].after("transport") == "tls":
            plan.require_tls(scope["allow-transfer"], settings)
        if query := scope.get("allow-query"):
            with plan.attempt(query, "allow-query"):
                if self.lists.clients(query).others != EVERYBODY.others:
                    raise ValueError("whoever can reach us gets answers")
        return settings

    def _notify(self, zone: Statement, scope: Scope, is_primary: bool) -> list[str]:
        mode = (last(list(scope.values()), "notify") or "yes").lower()
        if boolean(mode) is False or (mode.endswith("-only") and not is_primary):
            return []
        if mode != "explicit":
            self._plan.note(zone, 'left out: NOTIFY to the servers in the NS records; list them in "notify"')
        if also := scope.get("also-notify"):
            with self._plan.attempt(also, "also-notify"):
                return self.lists.servers(also, "notify", scope)
        return []

    def _catalog(self, entry: Statement, own: Settings) -> Settings:
        """Its members have the view's settings, not those of its zone statement."""
        for keyword in "zone-directory", "in-memory", "min-update-interval":
            if entry.after(keyword):
                self._plan.note(entry, f"left out: catalog-zones {keyword}")
        members: Settings = {"allow_transfer": [], "allow_notify": []}
        members |= self._settings(entry, self._inherited, is_primary=False)
        members["primaries"] = self._primaries(entry, self._inherited)
        return self._plan.as_catalog(entry, own, members, {})


def _name(zone: Statement) -> str:
    return "".join(zone.words[1:2]).lower().rstrip(".")
