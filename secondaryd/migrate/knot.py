"""knot.conf, of Knot DNS 2 and 3. It looks like YAML, but may repeat a key, which a YAML parser would lose."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from secondaryd.config.braces import BadSyntax, Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate.clients import Clients
from secondaryd.migrate.files import ConfigFiles, arguments, every, grouped, last
from secondaryd.migrate.knot_access import KnotAccess
from secondaryd.migrate.plan import ImportPlan, Settings, boolean
from secondaryd.migrate.zone_files import primary_zone
from secondaryd.net.address import Endpoint, parse_endpoint

_LINE = re.compile(r"(\s*-\s+)?\s*([\w-]+)\s*:(.*)")
_VALUE = re.compile(r'#.*|"((?:[^"\\]|\\.)*)"|([^\s,\[\]"#]+)')
_VERSION_1 = re.compile(r"\s*(system|interfaces|keys|remotes|groups|control|zones|log)\s*(\{.*)?")
_FORMATTER = re.compile(r"%(?:[s%]|c\[(\d{1,3})(?:-(\d{1,3}))?\]|l\[(\d{1,3})\])")
_DAYS = {"M": 30, "y": 365}
_NEW_ITEM = "-"
_REFERRED = ("remote", "remotes", "acl", "template", "mod-rrl", "mod-queryacl", "mod-dnstap")
_SECTIONS = ("server", "key", "zone", *_REFERRED)
_RATE = {"rate-limit": "rate_limit.responses_per_second", "slip": "rate_limit.slip"}
_DEFAULT_SLIP = 1
_GLOBAL = {
    "udp-workers": "server.workers",
    **dict.fromkeys(("udp-max-payload", "max-udp-payload"), "server.udp_payload"),
    **dict.fromkeys(("tcp-max-clients", "max-tcp-clients"), "limits.tcp_connections"),
    "identity": "server.identity",
    "version": "server.version",
    "tcp-idle-timeout": "limits.tcp_idle",
}
_PER_ZONE = {
    "expire-min-interval": "zones.min_expire",
    "dnssec-validation": "zones.verify_dnssec",
    **dict.fromkeys(("zone-max-size", "max-zone-size"), "zones.max_size"),
    **dict.fromkeys(("journal-max-usage", "max-journal-usage", "max-journal-size"), "zones.journal_size"),
    **{
        theirs: f"zones.{end}_{timer}"
        for end in ("min", "max")
        for timer in ("refresh", "retry")
        for theirs in (f"{timer}-{end}-interval", f"{end}-{timer}-interval")
    },
}
_ZONE = {*_PER_ZONE, "id", "domain", "template", "master", "notify", "acl", "file", "storage", "zonemd-verify"}
_ZONE |= {"catalog-role", "catalog-template", "global-module", "module"}
_REMOTE = ("id", "address", "key", "via", "tls", "quic", "cert-hostname", "automatic-acl")


def parse(text: str, file: str) -> list[Statement]:
    statements = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip()[:1] in ("", "#"):
            continue
        if _VERSION_1.fullmatch(line):
            raise BadSyntax(number, "this is the syntax of Knot DNS 1; convert it with Knot's knot1to2 first")
        if not (match := _LINE.fullmatch(line)):
            raise BadSyntax(number, "expected NAME: VALUE")
        words = [found[found.lastindex] for found in _VALUE.finditer(match[3]) if found.lastindex]
        if match[2].endswith(("-interval", "-timeout")):
            words = [_in_our_units(word) for word in words]
        statements += [Statement([_NEW_ITEM, ""], None, number, file)] * bool(match[1])
        is_heading = not (words or line[0].isspace() or match[1])
        statements.append(Statement([match[2], *(words or [""] * (not is_heading))], None, number, file))
    return statements


def _in_our_units(time: str) -> str:
    """To Knot, M is a month."""
    match = re.fullmatch(r"([0-9]{1,9})([My])", time)
    return f"{int(match[1]) * _DAYS[match[2]]}d" if match else time


def convert(path: Path, plan: ImportPlan) -> None:
    sections = grouped(ConfigFiles(path, parse, plan).read(), lambda statement: len(statement.words) == 1)
    plan.leave_out(sections, _SECTIONS)
    converter = _KnotConverter(path, sections, plan)
    for name, key in _items(sections, "key").items():
        with plan.attempt(key, f"key {quoted(name)}"):
            plan.add_key(name, key.value("algorithm"), key.value("secret"))
    converter.server()
    for name, zone in _items(sections, "zone").items():
        plan.add_zone(zone, name, partial(converter.zone, zone, name))


def _items(sections: list[Statement], keyword: str) -> dict[str, Statement]:
    """By their id or domain. Only in a zone does an empty value mean anything: it undoes the template's."""
    statements = [inner for section in every(sections, keyword) for inner in section.block or ()]
    statements = statements if keyword == "zone" else _with_values(statements)
    items = grouped(statements, lambda statement: statement.keyword == _NEW_ITEM)
    return {last(item.block, "id", "domain") or "": item for item in items}


def _with_values(statements: list[Statement]) -> list[Statement]:
    return [one for one in statements if one.keyword == _NEW_ITEM or any(one.words[1:])]


class _KnotConverter:
    def __init__(self, path: Path, sections: list[Statement], plan: ImportPlan) -> None:
        self._plan, self._path, self._folder = plan, path, path.absolute().parent
        self._server = _with_values([inner for one in every(sections, "server") for inner in one.block or ()])
        self._items = {kind: _items(sections, kind) for kind in _REFERRED}
        self._access = KnotAccess(plan, self._item, self._remotes, bool(boolean(last(self._server, "automatic-acl"))))

    def _item(self, kind: str, name: str) -> Statement:
        if name not in self._items[kind]:
            raise ValueError(f"there is no {kind} {quoted(name)}")
        return self._items[kind][name]

    def server(self) -> None:
        plan, server = self._plan, self._server
        cert, key = last(server, "cert-file"), last(server, "key-file")
        tls = ["listen-tls", "cert-file", "key-file"] if cert and key and every(server, "listen-tls") else []
        plan.leave_out(server, {*_GLOBAL, *tls, "listen", "automatic-acl", "nsid", "proxy-allowlist"}, "server")
        plan.copy(server, _GLOBAL)
        for nsid in every(server, "nsid"):
            plan.nsid(nsid, nsid.words[1].removeprefix("0x"), nsid.words[1].startswith("0x"))
        self._prefixes(every(server, "proxy-allowlist"), "server", "proxy_from")
        self._modules()
        plan.listen(self._addresses("listen", 53))
        if cert and key and tls:
            plan.listen(self._addresses("listen-tls", 853), "listen_tls")
            plan.tables["server"] |= {"tls_cert": self._folder / cert, "tls_key": self._folder / key}

    def _modules(self) -> None:
        plan, limiters = self._plan, dict(self._items["mod-rrl"])
        default = self._items["template"].get("default")
        for statement in every(default.block if default else None, "global-module"):
            for module in statement.words[1:]:
                limiter = limiters.pop(module.removeprefix("mod-rrl/"), None) if "mod-rrl/" in module else None
                plan.copy(every(limiter.block if limiter else None, "rate-limit"), _RATE)
                if limiter and plan.tables["rate_limit"]:
                    plan.tables["rate_limit"]["slip"] = _DEFAULT_SLIP
                    plan.copy(limiter.block or (), _RATE)
                    plan.leave_out(limiter.block or (), {*_RATE, "id", "whitelist"}, "mod-rrl")
                    self._prefixes(every(limiter.block, "whitelist"), "rate_limit", "exempt")
                elif module.startswith("mod-dnstap/"):
                    with plan.attempt(statement, f"global-module {module}"):
                        self._dnstap(self._item("mod-dnstap", module.partition("/")[2]))
                elif not module.startswith("mod-queryacl"):
                    plan.note(statement, f"left out: global-module {module}")
        for limiter in limiters.values():
            plan.note(limiter, "left out: mod-rrl, where it is not a global-module")

    def _dnstap(self, module: Statement) -> None:
        sink = module.value("sink") or ""
        if not sink or sink.startswith("tcp:"):
            raise ValueError("we write only to a file or a local socket")
        kind = "socket" if sink.startswith("unix:") else "file"
        self._plan.dnstap(module, kind, self._folder / sink.removeprefix("unix:"))

    def _prefixes(self, statements: list[Statement], table: str, setting: str) -> None:
        for statement in statements:
            with self._plan.attempt(statement, statement.keyword):
                found = [prefix for word in statement.words[1:] for prefix in Clients.at(word).prefixes()]
                self._plan.tables[table].setdefault(setting, []).extend(found)

    def _addresses(self, keyword: str, port: int) -> Iterator[Endpoint]:
        for statement in every(self._server, keyword):
            for word in statement.words[1:]:
                with self._plan.attempt(statement, keyword):
                    yield parse_endpoint(word, port)

    def zone(self, zone: Statement, name: str) -> Settings:
        template = zone.value("template") or ("default" if "default" in self._items["template"] else None)
        inherited = (self._item("template", template).block or []) if template else []
        own = zone.block or []
        statements = _with_values([one for one in inherited if not every(own, one.keyword)] + own)
        settings = self._settings(zone, statements)
        if not every(statements, "master"):
            file = _file_name(last(statements, "file") or "%s.zone", name.rstrip(".").lower())
            path = self._folder / (last(statements, "storage") or "/var/lib/knot") / file
            settings |= primary_zone(self._plan, zone, self._path, path, include_dir=None, ttl_is_an_hour=True)
        if last(statements, "catalog-role") == "interpret":
            return self._catalog(zone, settings, arguments(statements, "catalog-template"))
        return settings

    def _catalog(self, zone: Statement, own: Settings, templates: list[str]) -> Settings:
        """The first template is the members' default. The others are named after their groups."""
        groups = {name: self._settings(zone, self._item("template", name).block or []) for name in templates}
        return self._plan.as_catalog(own, groups.pop(templates[0]) if templates else {}, groups)

    def _settings(self, zone: Statement, statements: list[Statement]) -> Settings:
        plan, settings = self._plan, Settings()
        default = self._items["template"].get("default")
        modules = arguments(statements, "module") + arguments(default.block if default else None, "global-module")
        is_signed = boolean(last(statements, "dnssec-signing")) or any("mod-onlinesign" in one for one in modules)
        if is_signed or last(statements, "catalog-role") == "generate":
            raise ValueError("Knot signs or generates it; keep Knot as its primary, and follow that")
        acls = [self._item("acl", name) for name in arguments(statements, "acl")]
        updaters = [
            one for one in acls if "update" in arguments(one.block, "action") and not boolean(one.value("deny"))
        ]
        if updaters and not every(statements, "master"):
            raise ValueError("it takes dynamic updates; keep Knot as its primary, and follow that")
        if updaters:
            with plan.attempt(updaters[0], "forwarding dynamic updates to the primary"):
                if every(statements, "ddns-master") or every(zone.block, "ddns-master"):
                    raise ValueError("ddns-master says where they go; ours would go to the primaries")
                settings["forward_updates"] = self._access.updaters(zone, statements, acls)
        plan.leave_out(statements, _ZONE, "zone")
        plan.copy(statements, _PER_ZONE, settings)
        if boolean(last(statements, "zonemd-verify")):
            settings["verify_zonemd"] = "required"
        for ours, theirs in ("primaries", "master"), ("notify", "notify"):
            settings[ours] = []
            for remote in self._remotes(arguments(statements, theirs)):
                with plan.attempt(remote, f"remote {quoted(remote.value('id') or '')}"):
                    settings[ours] += self._references(remote)
        for module in arguments(statements, "module"):
            if not module.startswith("mod-queryacl"):
                plan.note(every(statements, "module")[0], f"left out: zone module {module}")
        return settings | self._access.settings_for(zone, statements, modules, settings["primaries"])

    def _remotes(self, names: list[str]) -> Iterator[Statement]:
        for name in names:
            group = self._items["remotes"].get(name)
            yield from (self._item("remote", one) for one in (arguments(group.block, "remote") if group else [name]))

    def _references(self, remote: Statement) -> Iterator[str]:
        plan, tls = self._plan, boolean(remote.value("tls"))
        if boolean(remote.value("quic")):
            raise ValueError("it is reached over QUIC, which we do not have; use TLS")
        plan.leave_out(remote.block or (), _REMOTE, "remote")
        key, name = remote.value("key"), remote.value("cert-hostname") if tls else None
        if tls and not name:
            plan.note(remote, "Knot did not check this server's name; we do, so set tls_ca and tls_name")
        for word in arguments(remote.block, "address"):
            address = parse_endpoint(word, 853 if tls else 53)
            settings = {"key": key and plan.key(key), "source": plan.source(address, every(remote.block, "via"))}
            yield plan.remote(address, remote.value("id"), **settings, tls=tls, tls_name=name)


def _file_name(pattern: str, zone: str) -> str:
    def expand(match: re.Match[str]) -> str:
        first, final, label = match.groups()
        if first:
            return f"{zone}."[int(first) : int(final or first) + 1]
        if label:
            return "".join(zone.split(".")[::-1][int(label) : int(label) + 1])
        return zone if match[0] == "%s" else "%"

    return _FORMATTER.sub(expand, pattern)
