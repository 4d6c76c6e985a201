"""named.conf."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from secondaryd.config import braces
from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate import access, bind_access, bind_options, bind_views, bind_zones, unknown
from secondaryd.migrate.bind_access import Audience, Scope
from secondaryd.migrate.bind_lists import PRIMARIES, SERVER_LISTS, SOURCES, BindLists, by_name, rndc_only_keys
from secondaryd.migrate.clients import Clients
from secondaryd.migrate.files import ConfigFiles, every, last
from secondaryd.migrate.plan import ImportPlan, Settings, boolean
from secondaryd.migrate.zone_files import primary_zone

_PER_ZONE = {
    "request-ixfr": "zones.ixfr",
    "max-journal-size": "zones.journal_size",
    **{f"{end}-{timer}-time": f"zones.{end}_{timer}" for end in ("min", "max") for timer in ("refresh", "retry")},
}
_INHERITED = {*_PER_ZONE, *SOURCES["transfer"], *SOURCES["notify"], "notify", "also-notify", "catalog-zones"}
_INHERITED |= bind_access.KEYWORDS
_INHERITED |= {"allow-update", "dnssec-policy", "auto-dnssec", "inline-signing", "masterfile-format", "rrset-order"}
_SHARED = {"key", "acl", "server", "tls", "zone", *SERVER_LISTS}
# By their names these might limit who gets a zone, but they do not.
_HARMLESS = {"allow-new-zones", "allow-proxy", "allow-proxy-on", "allow-query-cache", "allow-query-cache-on"}
_HARMLESS |= {"allow-recursion", "allow-recursion-on", "allow-v6-synthesis", "additional-from-auth", "auth-nxdomain"}
_HARMLESS |= {"delegation-only", "root-delegation-only", "deny-answer-addresses", "deny-answer-aliases"}
_HARMLESS |= {"match-mapped-addresses", "provide-ixfr", "provide-zoneversion", "require-server-cookie"}
_KNOWN = {*_HARMLESS, *_INHERITED, *_SHARED, *bind_views.KEYWORDS, "match-recursive-only", "blackhole"}
_KNOWN |= {"view", "template", "plugin"}
_HARMLESS_PLUGINS = ("filter-a", "filter-aaaa", "synthrecord")
_HARMLESS_FILES = ("bind.config", "rndc.key")  # The first has Red Hat's policy on algorithms.
_OWN_DATABASES = ("rbt", "rbt64", "qp", "qpzone")
_SECONDARY, _PRIMARY = ("secondary", "slave"), ("primary", "master")


def convert(path: Path, plan: ImportPlan, wanted_views: Sequence[str]) -> None:
    files = ConfigFiles(path, braces.parse, plan)
    top = files.read()
    options = [inner for block in every(top, "options") for inner in block.block or ()]
    views = bind_views.chosen(top, wanted_views, plan)
    insides = [inner for view in views for inner in view.block or ()]
    plan.leave_out(top, {*_SHARED, "options", "view", "template"})
    plan.leave_out(options, {*bind_options.KEYWORDS, *_INHERITED, "directory", "allow-new-zones"}, "options")
    plan.leave_out(insides, {*_SHARED, *_INHERITED, *bind_views.KEYWORDS, "allow-new-zones", "include"}, "view")
    for statement in every(options + insides, "allow-new-zones"):
        if boolean(last([statement], "allow-new-zones")):
            plan.note(statement, "left out: any zones from `rndc addzone`; include their .nzf file to take them")
    lost_options = [] if every(top, "options") else [one for one in files.missing if one.file == str(path)]
    named = _Named(path, top, options + lost_options, plan)
    for view in None, *views:
        named.view(view).lists.import_keys(named.rndc_keys)
    bind_options.BindOptions(plan, named.view(None).lists, named.directory).convert(options)
    for taken in [named.view(one) for one in views] or [named.view(None)]:
        taken.add_zones()


class _Named:
    """What all views share."""

    def __init__(self, path: Path, top: list[Statement], options: list[Statement], plan: ImportPlan) -> None:
        self.path, self.top, self.options, self.plan = path, top, options, plan
        self.directory = path.absolute().parent / (last(options, "directory") or "")
        self.templates = by_name(top, "template")
        self.rndc_keys = rndc_only_keys(top)
        self._views: dict[int, _View] = {}
        self._all_views = every(top, "view")
        self._public = {id(view) for view in self._all_views if bind_views.is_public(view, top)}
        self._audiences: dict[int, Audience] = {}

    def view(self, statement: Statement | None) -> "_View":
        """None is what stands outside any view."""
        if id(statement) not in self._views:
            self._views[id(statement)] = _View(self, statement)
        return self._views[id(statement)]

    def audience(self, view: Statement | None, zone: str) -> Audience:
        """Who reaches a zone in a view. The public view also answers those whom another view gave that zone."""
        queries, transfers = self._audience_of(view)
        if view and id(view) in self._public:
            for other in self._all_views:
                if other is not view and (statement := self.view(other).zones.get(zone)):
                    with suppress(ValueError):
                        queries |= self._audience_of(other).queries & self.view(other).may_query(statement)
                    self.plan.note(other, "this view's clients now get the public view's version of its zones")
        return Audience(queries, transfers)

    def _audience_of(self, view: Statement | None) -> Audience:
        if id(view) not in self._audiences:
            reached = bind_views.audience(view, self.top, lambda one: self.view(one).lists) if view else Audience()
            dropped = bind_access.blackholed(self.view(None).lists, self.options)
            self._audiences[id(view)] = Audience(reached.queries - dropped, reached.transfers - dropped)
        return self._audiences[id(view)]


class _View:
    def __init__(self, named: _Named, view: Statement | None) -> None:
        inside = view.block or [] if view else []
        self._named, self._view, self._plan, statements = named, view, named.plan, named.top + inside
        self.lists = BindLists(statements, self._plan, named.directory, named.options)
        self._unknown = _may_limit_access(statements + named.options)
        self._inherited = {one.keyword: one for one in every(named.options + inside, *_INHERITED)}
        self._statements = [one for one in every(statements, "zone") if one.words[1:]]
        self.zones = {_name(one): one for one in self._statements}
        catalogs = self._inherited.get("catalog-zones")
        self._catalogs = {_name(one): one for one in every(catalogs.block if catalogs else None, "zone")}

    def add_zones(self) -> None:
        for zone in self._statements:
            self._plan.add_zone(zone, zone.words[1], partial(self._convert, zone))
        for name, entry in self._catalogs.items():
            if name not in self.zones:
                self._plan.note(entry, f"left out: the catalog {quoted(name)}, which has no zone statement")

    def may_query(self, zone: Statement) -> Clients:
        owner, zone = self._definition(zone)
        return bind_access.may_query(owner.lists, owner._scope(zone))

    def _convert(self, zone: Statement) -> Settings:
        owner, definition = self._definition(zone)
        return owner._zone(definition, self._named.audience(self._view, _name(zone)), self._unknown)

    def _definition(self, zone: Statement) -> tuple["_View", Statement]:
        """The view and the statement that have the zone's settings, which `in-view` borrows."""
        if (name := zone.value("in-view")) is None:
            return self, bind_zones.with_template(zone, self._named.templates)
        view = by_name(self._named.top, "view").get(name.lower())
        if not view or _name(zone) not in (owner := self._named.view(view)).zones:
            raise ValueError(f"it is not in the view {quoted(name)}")
        owner.lists.import_keys(self._named.rndc_keys)
        return owner, bind_zones.with_template(owner.zones[_name(zone)], self._named.templates)

    def _scope(self, zone: Statement) -> Scope:
        return self._inherited | {statement.keyword: statement for statement in zone.block or ()}

    def _zone(self, zone: Statement, audience: Audience, on_the_way: list[Statement]) -> Settings:
        """`on_the_way` may limit access in the view through which the zone is reached."""
        named, kind, scope = self._named, (zone.value("type") or "").lower(), self._scope(zone)
        if not bind_views.is_internet(zone):
            raise ValueError("its class is not IN")
        if zone.find("include"):
            raise ValueError("it includes a file that is missing")
        if kind not in _SECONDARY + _PRIMARY:
            raise ValueError(f"its type is {kind}" if kind else "it has no type of its own")
        self._check_static(scope, kind in _PRIMARY)
        self._plan.leave_out(zone.block or (), {*_INHERITED, *PRIMARIES, "type", "file"}, "zone")
        settings = self._settings(zone, scope, audience, kind in _PRIMARY)
        settings |= self._order(_name(zone))
        settings |= unknown.closed_by(self._plan, on_the_way + self._unknown + _may_limit_access(zone.block or []))
        if kind in _PRIMARY:
            view = self._view.words[1] if self._view else "_default"
            files = (named.directory / name for name in bind_zones.file_names(zone, _name(zone), view))
            settings |= primary_zone(self._plan, zone, named.path, *files, include_dir=named.directory, fixed_ttl=None)
        else:
            settings["primaries"] = self._primaries(zone.find(*PRIMARIES), scope)
            access.note_implied_notify(self._plan, zone, settings, audience.queries)
        return self._catalog(entry, settings, audience) if (entry := self._catalogs.get(_name(zone))) else settings

    def _settings(self, where: Statement, scope: Scope, audience: Audience, is_primary: bool) -> Settings:
        settings: Settings = {}
        self._plan.copy(scope.values(), _PER_ZONE, settings)
        settings |= bind_access.settings_for(self._plan, self.lists, where, scope, audience)
        if is_primary:
            settings.pop("forward_updates", None)
        return settings | self._notify(scope, is_primary)

    def _order(self, origin: str | None) -> Settings:
        rotates = bind_zones.rotates(self._plan, self._inherited.get("rrset-order"), origin)
        return {"rotate_addresses": True} if rotates else {}

    def _check_static(self, scope: Scope, is_primary: bool) -> None:
        """Served from its file or its primaries, a zone that BIND signs or updates would not be the same zone."""
        statements = list(scope.values())
        policy, automatic = last(statements, "dnssec-policy"), last(statements, "auto-dnssec")
        if {policy, automatic} - {None, "none", "off"} or boolean(last(statements, "inline-signing")):
            raise ValueError("BIND signs it; keep BIND as its primary, and follow that")
        if not is_primary:
            return
        if "dlz" in scope or last(statements, "database") not in (None, *_OWN_DATABASES):
            raise ValueError("it comes from a database; keep BIND as its primary, and follow that")
        updates = scope.get("allow-update")
        if "update-policy" in scope or (updates and any(one.keyword != "none" for one in updates.block or ())):
            raise ValueError("it takes dynamic updates; keep BIND as its primary, and follow that")
        if last(statements, "masterfile-format") not in (None, "text"):
            raise ValueError("its file is not text; named-compilezone converts it")

    def _primaries(self, primaries: Statement | None, scope: Scope) -> list[str]:
        return self.lists.servers(primaries, "transfer", scope) if primaries else []

    def _notify(self, scope: Scope, is_primary: bool) -> Settings:
        mode = (last(list(scope.values()), "notify") or "yes").lower()
        if boolean(mode) is False or (mode.endswith("-only") and not is_primary):
            return {}
        settings: Settings = {} if mode == "explicit" else {"notify_ns": True}
        if also := scope.get("also-notify"):
            with self._plan.attempt(also, "also-notify"):
                settings["notify"] = self.lists.servers(also, "notify", scope)
        return settings

    def _catalog(self, entry: Statement, own: Settings, audience: Audience) -> Settings:
        """Its members have the view's settings, not those of its zone statement."""
        for keyword in "zone-directory", "in-memory", "min-update-interval":
            if entry.after(keyword):
                self._plan.note(entry, f"left out: catalog-zones {keyword}")
        self._plan.note(
            entry, "left out: any allow-query and allow-transfer in the catalog's own records; use groups for them"
        )
        members = self._settings(entry, self._inherited, audience, is_primary=False)
        members |= self._order(None) | unknown.closed_by(self._plan, self._unknown)
        members["primaries"] = self._primaries(entry, self._inherited)
        return self._plan.as_catalog(own, members, {})


def _may_limit_access(statements: list[Statement]) -> list[Statement]:
    """Also a plugin that we do not know, and an include whose file is missing."""
    plugins = [one for one in every(statements, "plugin") if Path(one.words[-1]).stem not in _HARMLESS_PLUGINS]
    includes = [one for one in every(statements, "include") if Path(one.words[-1]).name not in _HARMLESS_FILES]
    return unknown.may_limit_access(statements, _KNOWN) + plugins + includes


def _name(zone: Statement) -> str:
    return "".join(zone.words[1:2]).lower().rstrip(".")
