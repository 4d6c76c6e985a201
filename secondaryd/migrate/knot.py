"""knot.conf, of Knot DNS 2 and 3. It looks like YAML, but may repeat a key, which a YAML parser would lose."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

from secondaryd.config.braces import BadSyntax, Statement
from secondaryd.config.problems import quoted
from secondaryd.errors import SecondarydError
from secondaryd.migrate import unknown
from secondaryd.migrate.clients import Clients
from secondaryd.migrate.files import ConfigFiles, arguments, every, grouped, last
from secondaryd.migrate.knot_access import SECURED, KnotAccess
from secondaryd.migrate.plan import ImportPlan, Settings, boolean
from secondaryd.migrate.zone_files import primary_zone
from secondaryd.net.address import Endpoint, parse_endpoint

_LINE = re.compile(r"(\s*-\s+)?\s*([\w-]+)\s*:(.*)")
_VALUE = re.compile(r'#.*|"((?:[^"\\]|\\.)*)"|([^\s,\[\]"#]+)')
_VERSION_1 = re.compile(r"\s*(system|interfaces|keys|remotes|groups|control|zones|log)\s*(\{.*)?")
_FORMATTER = re.compile(r"%(?:[s%]|c\[(\d{1,3})(?:-(\d{1,3}))?\]|l\[(\d{1,3})\])")
_DAYS = {"M": 30, "y": 365}
_NEW_ITEM = "-"
_REFERRED = ("remote", "remotes", "acl", "template", "mod-rrl", "mod-queryacl", "mod-dnstap", "mod-dnsproxy")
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
_ZONE |= {"catalog-role", "catalog-template", "global-module", "module", "master-pin-tolerance", "comment"}
_SERVER = {*_GLOBAL, "listen", "automatic-acl", "nsid", "proxy-allowlist", "answer-rotation", "ca-file", "comment"}
# By their names these might limit who gets a zone, but they do not.
_HARMLESS = {"provide-ixfr", "cert-file"}
_KNOWN_MODULES = {"authsignal", "cookies", "dnsproxy", "dnstap", "geoip", "noudp", "onlinesign", "probe", "queryacl"}
_KNOWN_MODULES |= {"rrl", "stats", "synthrecord", "whoami"}
_EXTENDED_PATTERN = re.compile(r"([!@])\(([^()]*)\)")
_REMOTE = ("id", "address", "key", "via", "tls", "quic", "cert-hostname", "automatic-acl", "comment")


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
    statements = ConfigFiles(path, parse, plan).read()
    sections = _uncleared(grouped(statements, lambda one: len(one.words) == 1 or one.keyword == "clear"))
    plan.leave_out(sections, _SECTIONS)
    converter = _KnotConverter(path, sections, plan)
    for name, key in _items(sections, "key").items():
        with plan.attempt(key, f"key {quoted(name)}"):
            plan.add_key(name, key.value("algorithm"), key.value("secret"))
    converter.server()
    for name, zone in _items(sections, "zone").items():
        plan.add_zone(zone, name, partial(converter.zone, zone, name))


def _uncleared(sections: list[Statement]) -> list[Statement]:
    """A `clear` undoes the sections before it that its pattern matches."""
    kept: list[Statement] = []
    for section in sections:
        if section.keyword == "clear":
            kept = [one for one in kept if not _is_cleared(one.keyword, section)]
        else:
            kept.append(section)
    return kept


def _is_cleared(name: str, clear: Statement) -> bool:
    pattern = "".join(clear.words[1:])
    if extended := _EXTENDED_PATTERN.fullmatch(pattern):
        return any(fnmatchcase(name, one) for one in extended[2].split("|")) == (extended[1] == "@")
    if "(" in pattern or len(clear.words) != 2:
        raise SecondarydError(f"{clear.file}:{clear.line}: this pattern is not understood; import `knotc conf-export`")
    return fnmatchcase(name, pattern)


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
        self._access = KnotAccess(plan, self._item, self._remotes, self._server)
        cert, key = last(self._server, "cert-file"), last(self._server, "key-file")
        self._identity = {"tls_cert": self._folder / cert, "tls_key": self._folder / key} if cert and key else {}
        authorities = arguments(self._server, "ca-file")
        self._authority = self._folder / authorities[0] if len(authorities) == 1 and authorities[0] else None

    def _item(self, kind: str, name: str) -> Statement:
        if name not in self._items[kind]:
            raise ValueError(f"there is no {kind} {quoted(name)}")
        return self._items[kind][name]

    def server(self) -> None:
        plan, server = self._plan, self._server
        secured = ["listen-tls", "listen-quic", "cert-file", "key-file"] if self._identity else []
        plan.leave_out(server, {*_SERVER, *secured}, "server")
        for statement in every(server, "ca-file") if not self._authority else ():
            plan.note(statement, "left out: ca-file; put the authorities in one file, for tls_ca and tls_client_ca")
        plan.copy(server, _GLOBAL)
        for nsid in every(server, "nsid"):
            plan.nsid(nsid, nsid.words[1].removeprefix("0x"), nsid.words[1].startswith("0x"))
        self._prefixes(every(server, "proxy-allowlist"), "server", "proxy_from")
        self._modules()
        plan.listen(self._addresses("listen", 53))
        for protocol in SECURED if self._identity else ():
            plan.listen(self._addresses(f"listen-{protocol}", 853), f"listen_{protocol}")
        if plan.listening("listen_tls", "listen_quic"):
            plan.tables["server"] |= self._identity | ({"tls_client_ca": self._authority} if self._authority else {})

    def _modules(self) -> None:
        plan, limiters = self._plan, dict(self._items["mod-rrl"])
        default = self._items["template"].get("default")
        for statement in every(default.block if default else None, "global-module"):
            for module in statement.words[1:]:
                limiter = limiters.pop(module.removeprefix("mod-rrl/"), None) if "mod-rrl/" in module else None
                if limiter and not boolean(limiter.value("dry-run")):
                    plan.copy(every(limiter.block, "rate-limit"), _RATE)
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
                    address = parse_endpoint(word, port)
                    if "%" in word and address.is_wildcard:
                        raise ValueError(f"{word} is for one interface; give that interface's addresses")
                    yield address

    def zone(self, zone: Statement, name: str) -> Settings:
        template = zone.value("template") or ("default" if "default" in self._items["template"] else None)
        inherited = (self._item("template", template).block or []) if template else []
        own = zone.block or []
        statements = _with_values([one for one in inherited if not every(own, one.keyword)] + own)
        settings = self._settings(zone, statements)
        if not every(statements, "master"):
            _require_plain_file(statements)
            file = _file_name(last(statements, "file") or "%s.zone", name.rstrip(".").lower())
            path = self._folder / (last(statements, "storage") or "/var/lib/knot") / file
            ttl = last(statements, "default-ttl") or "1h"
            settings |= primary_zone(self._plan, zone, self._path, path, include_dir=None, fixed_ttl=ttl)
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
        is_generated = last(statements, "catalog-role") == "generate"
        if is_signed or is_generated or every(statements, "reverse-generate", "include-from"):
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
        if (last(statements, "master-pin-tolerance") or "0").strip("0smhdwMy"):
            settings["pin_primary"] = True
        if boolean(last(self._server, "answer-rotation")):
            settings["rotate_addresses"] = True
        for ours, theirs in ("primaries", "master"), ("notify", "notify"):
            settings[ours] = []
            for remote in self._remotes(arguments(statements, theirs)):
                with plan.attempt(remote, f"remote {quoted(remote.value('id') or '')}"):
                    settings[ours] += self._references(remote)
        for module in arguments(statements, "module"):
            if not module.startswith("mod-queryacl"):
                plan.note(every(statements, "module")[0], f"left out: zone module {module}")
        settings |= self._access.settings_for(zone, statements, modules, settings["primaries"])
        doubtful = unknown.may_limit_access(self._server + statements, _SERVER | _ZONE | _HARMLESS)
        for listing in every(statements, "module") + every(default.block if default else None, "global-module"):
            doubtful += [
                listing._replace(words=[listing.keyword, one]) for one in listing.words[1:] if self._hides(one)
            ]
        return settings | unknown.closed_by(plan, doubtful)

    def _hides(self, module: str) -> bool:
        """Whether a module may keep queries from the zone."""
        kind, _, name = module.partition("/")
        if kind == "mod-dnsproxy" and name:
            return boolean(self._item(kind, name).value("fallback")) is False
        return kind.removeprefix("mod-") not in _KNOWN_MODULES

    def _remotes(self, names: list[str]) -> Iterator[Statement]:
        for name in names:
            group = self._items["remotes"].get(name)
            yield from (self._item("remote", one) for one in (arguments(group.block, "remote") if group else [name]))

    def _references(self, remote: Statement) -> Iterator[str]:
        plan = self._plan
        plan.leave_out(remote.block or (), _REMOTE, "remote")
        key = remote.value("key")
        tls = self._tls_settings(remote)
        for word in arguments(remote.block, "address"):
            address = parse_endpoint(word, 853 if tls else 53)
            settings = {"key": key and plan.key(key), "source": plan.source(address, every(remote.block, "via"))}
            yield plan.remote(address, remote.value("id"), **settings, **tls)

    def _tls_settings(self, remote: Statement) -> Settings:
        """Knot shows its own certificate to the servers that it contacts."""
        protocol = next((one for one in ("quic", "tls") if boolean(remote.value(one))), None)
        if protocol is None:
            return {}
        names = arguments(remote.block, "cert-hostname")
        if not names:
            self._plan.note(remote, "Knot did not check this server's name; we do, so set tls_ca and tls_name")
        if len(names) > 1:
            self._plan.note(remote, "left out: each cert-hostname but the first")
        return {protocol: True, "tls_name": next(iter(names), None), "tls_ca": self._authority} | self._identity


def _require_plain_file(statements: list[Statement]) -> None:
    """Raises ValueError if the file of a primary zone does not hold what Knot serves."""
    if last(statements, "zone-db-input") not in (None, "-1") or last(statements, "zonefile-load") == "none":
        raise ValueError("Knot does not read it from its file; keep Knot as its primary, and follow that")
    if every(statements, "zonefile-skip"):
        raise ValueError("Knot skips some of its records (zonefile-skip); keep Knot as its primary, and follow that")


def _file_name(pattern: str, zone: str) -> str:
    def expand(match: re.Match[str]) -> str:
        first, final, label = match.groups()
        if first:
            return f"{zone}."[int(first) : int(final or first) + 1]
        if label:
            return "".join(zone.split(".")[::-1][int(label) : int(label) + 1])
        return zone if match[0] == "%s" else "%"

    return _FORMATTER.sub(expand, pattern)
