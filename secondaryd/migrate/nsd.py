"""nsd.conf."""

import re
import ssl
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import dropwhile
from pathlib import Path

from secondaryd.config.braces import BadSyntax, Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate import access, unknown
from secondaryd.migrate.clients import EVERYBODY, NOBODY, Clients
from secondaryd.migrate.files import ConfigFiles, arguments, every, grouped, last
from secondaryd.migrate.plan import ImportPlan, Settings, boolean
from secondaryd.migrate.zone_files import primary_zone
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.textfile import read_text

MAX_DEPTH = 16
_TOKEN = re.compile(r'#.*|"(?P<quoted>[^"]*)"|(?P<keyword>[a-z][a-z0-9-]*):(?![^\s"])|(?P<word>[^\s"]+)|(?P<bad>")')
_CLAUSES = ("server", "key", "pattern", "zone", "tls-auth", "dnstap")
_HEADINGS = (*_CLAUSES, "remote-control", "verify")
_DEFAULT_RATE = 200
_GLOBAL = {
    "server-count": "server.workers",
    "ipv4-edns-size": "server.udp_payload",
    "answer-cookie": "server.cookies",
    "tcp-count": "limits.tcp_connections",
    "tcp-timeout": "limits.tcp_idle",
}
_RATE = {
    "rrl-ratelimit": "rate_limit.responses_per_second",
    "rrl-slip": "rate_limit.slip",
    "rrl-ipv4-prefix-length": "rate_limit.ipv4_prefix",
    "rrl-ipv6-prefix-length": "rate_limit.ipv6_prefix",
}
_PER_ZONE = {
    "size-limit-xfr": "zones.max_size",
    "ixfr-size": "zones.journal_size",
    "min-expire-time": "zones.min_expire",
    **{f"{end}-{timer}-time": f"zones.{end}_{timer}" for end in ("min", "max") for timer in ("refresh", "retry")},
}
_UNLIMITED = {"size-limit-xfr": "4T", "ixfr-size": "1T"}
_SERVER = {*_GLOBAL, *_RATE, "ip-address", "interface", "port", "do-ip4", "do-ip6", "ip4-only", "ip6-only", "nsid"}
_SERVER |= {"zonesdir", "zonelistfile", "tls-service-key", "tls-service-pem", "tls-port", "tls-cert-bundle"}
_SERVER |= {"tls-auth-port", "tls-auth-xfr-only", "identity", "version", "hide-identity", "hide-version"}
_SERVER |= {"round-robin", "proxy-protocol-port"}
_ZONE = {*_PER_ZONE, "name", "zonefile", "include-pattern", "request-xfr", "allow-notify", "notify", "provide-xfr"}
_ZONE |= {"allow-query", "outgoing-interface", "catalog", "catalog-member-pattern", "catalog-group-pattern"}
# By their names these might limit who gets a zone, but they do not.
_HARMLESS = {"allow-axfr-fallback", "allow-proxy", "log-only-syslog", "refuse-any", "tcp-reject-overflow"}


def parse(text: str, file: str) -> list[Statement]:
    """An include gets an empty block if it is part of a clause: it is indented, or more of the clause follows."""
    statements: list[Statement] = []
    for number, line in enumerate(text.split("\n"), 1):
        for token in _TOKEN.finditer(line):
            if token.lastgroup == "keyword":
                if (
                    statements
                    and statements[-1].keyword == "include"
                    and token["keyword"] not in (*_HEADINGS, "include")
                ):
                    statements[-1] = statements[-1]._replace(block=[])
                is_within_clause = token["keyword"] == "include" and token.start() > 0
                statements.append(Statement([token["keyword"]], [] if is_within_clause else None, number, file))
            elif token.lastgroup == "bad" or (token.lastgroup and not statements):
                raise BadSyntax(number, "expected NAME: VALUE, with any quotes closed")
            elif token.lastgroup:
                statements[-1].words.append(token[token.lastgroup])
    return [
        one if one.words[1:] or one.keyword in _HEADINGS else one._replace(words=[*one.words, ""]) for one in statements
    ]


def convert(path: Path, plan: ImportPlan) -> None:
    statements = dropwhile(lambda one: one.keyword == "include", ConfigFiles(path, parse, plan).read())
    clauses = grouped(list(statements), lambda statement: statement.keyword in _HEADINGS)
    plan.leave_out(clauses, _CLAUSES)
    for auth in every(clauses, "tls-auth"):
        plan.leave_out(auth.block or (), ("name", "auth-domain-name", "client-cert", "client-key"), "tls-auth")
    for key in every(clauses, "key"):
        with plan.attempt(key, f"key {quoted(key.value('name') or '')}"):
            plan.add_key(key.value("name") or "", key.value("algorithm"), key.value("secret"))
    converter = _NsdConverter(path, clauses, plan)
    converter.server()
    for dnstap in every(clauses, "dnstap"):
        if boolean(dnstap.value("dnstap-enable")):
            if dnstap.value("dnstap-ip") or not (socket := dnstap.value("dnstap-socket-path")):
                plan.note(dnstap, "left out: dnstap, which we send only to a socket whose path is given")
            else:
                plan.dnstap(dnstap, "socket", path.absolute().parent / socket)
    for zone in [*every(clauses, "zone"), *converter.added_zones()]:
        name = zone.value("name") or ""
        plan.add_zone(zone, name, partial(converter.zone, zone, name))


class _NsdConverter:
    def __init__(self, path: Path, clauses: list[Statement], plan: ImportPlan) -> None:
        self._plan, self._path = plan, path
        self._server = [inner for clause in every(clauses, "server") for inner in clause.block or ()]
        self._patterns = {one.value("name"): one for one in every(clauses, "pattern")}
        self._tls = {one.value("name"): one for one in every(clauses, "tls-auth")}
        self._directory = path.absolute().parent / (last(self._server, "zonesdir") or "")

    def _file(self, statements: list[Statement] | None, keyword: str) -> Path | None:
        name = last(statements, keyword)
        return self._directory / name if name else None

    def server(self) -> None:
        plan, server = self._plan, self._server
        plan.leave_out(server, {*_SERVER, "include"}, "server")
        plan.copy(server, _GLOBAL)
        if every(server, *_RATE) and last(server, "rrl-ratelimit") != "0":
            plan.tables["rate_limit"]["responses_per_second"] = _DEFAULT_RATE
            plan.copy(server, _RATE)
            if not every(server, "rrl-ratelimit"):
                plan.note(
                    every(server, *_RATE)[0], "the rate is limited to 200; NSD 4.13 and later limit none by default"
                )
        for name in "identity", "version":
            if not boolean(last(server, f"hide-{name}")):
                plan.copy(every(server, name), {name: f"server.{name}"})
        for nsid in every(server, "nsid"):
            plan.nsid(nsid, nsid.words[1].removeprefix("ascii_"), not nsid.words[1].startswith("ascii_"))
        addresses = list(self._addresses())
        cert, key = self._file(server, "tls-service-pem"), self._file(server, "tls-service-key")
        tls_ports = last(server, "tls-port") or "853", last(server, "tls-auth-port")
        secured = [one for one in addresses if cert and key and str(one.port) in tls_ports]
        plain = [one for one in addresses if one not in secured]
        for ports in every(server, "proxy-protocol-port"):
            proxied = [one for one in addresses if str(one.port) == ports.words[1]]
            if any(one in secured for one in proxied):
                plan.note(ports, "left out: TLS on this port; we take no proxy's header over TLS")
            secured = [one for one in secured if one not in proxied]
            ordinary = [one for one in plain if str(one.port) not in arguments(server, "proxy-protocol-port")]
            kept = plan.beside_proxies(ports, ordinary, [one for one in plain if one in proxied])
            plain = [one for one in plain if one not in proxied or one in kept]
        plan.listen(plain)
        if secured:
            plan.listen(secured, "listen_tls")
            plan.tables["server"] |= {"tls_cert": cert, "tls_key": key}
        if secured and every(server, "tls-auth-port"):
            bundle = self._file(server, "tls-cert-bundle") or ssl.get_default_verify_paths().openssl_cafile
            plan.tables["server"]["tls_client_ca"] = bundle

    def _addresses(self) -> Iterator[Endpoint]:
        server = self._server
        wildcards = [
            host
            for host, own, other in (("0.0.0.0", "do-ip4", "ip6-only"), ("::", "do-ip6", "ip4-only"))
            if boolean(last(server, own)) is not False and not boolean(last(server, other))
        ]
        for statement in every(server, "ip-address", "interface") or [
            Statement(["", host], None, 0) for host in wildcards
        ]:
            with self._plan.attempt(statement, statement.keyword):
                word, *options = statement.words[1:]
                if options:
                    self._plan.note(statement, f"left out: what follows the address in {statement.keyword}")
                address = parse_endpoint(word if "@" in word else f"{word}@{last(server, 'port') or 53}")
                if ("::" if ":" in address.host else "0.0.0.0") not in wildcards:
                    raise ValueError("its family of addresses is switched off")
                yield address

    def added_zones(self) -> Iterator[Statement]:
        """Those from `nsd-control addzone`."""
        if not (path := self._file(self._server, "zonelistfile")):
            if self._patterns and not every(self._server, "zonelistfile"):
                first = next(iter(self._patterns.values()))
                self._plan.note(first, "left out: any zones from `nsd-control addzone`; set zonelistfile to take them")
            return
        try:
            lines = read_text(path).split("\n")
        except OSError:
            self._plan.note(every(self._server, "zonelistfile")[-1], f"left out: any zones in {path}: cannot read it")
            return
        for number, line in enumerate(lines, 1):
            if (words := line.split(maxsplit=2))[:1] == ["add"] and len(words) == 3:
                block = [
                    Statement(one, None, number, str(path))
                    for one in (["name", words[1]], ["include-pattern", words[2]])
                ]
                yield Statement(["zone"], block, number, str(path))

    def _flattened(self, statements: list[Statement] | None, depth: int = 0) -> Iterator[Statement]:
        for statement in statements or ():
            if statement.keyword == "include-pattern":
                yield from self._pattern(statement.words[1], depth + 1)
            else:
                yield statement

    def _pattern(self, name: str, depth: int = 0) -> Iterator[Statement]:
        if name not in self._patterns or depth > MAX_DEPTH:
            raise ValueError(f"the pattern {quoted(name)} is missing, or includes itself")
        return self._flattened(self._patterns[name].block, depth)

    def zone(self, zone: Statement, name: str) -> Settings:
        statements = list(self._flattened(zone.block))
        if last(statements, "catalog") == "producer":
            raise ValueError("NSD generates it; keep NSD as its primary, and follow that")
        settings = self._settings(zone, statements)
        if not every(statements, "request-xfr") and (file := last(statements, "zonefile")):
            paths = (self._directory / _file_name(file, name, slash) for slash in ("/", "\\047"))
            settings |= primary_zone(self._plan, zone, self._path, *paths, include_dir=self._directory, fixed_ttl="1h")
        if last(statements, "catalog") != "consumer":
            return settings
        return self._catalog(zone, settings, statements)

    def _catalog(self, zone: Statement, own: Settings, consumer: list[Statement]) -> Settings:
        """A member's group may name any pattern, unless some are listed.

        One that limits queries is kept even with no primary, or its members would be open.
        """
        default = last(consumer, "catalog-member-pattern")
        listed = arguments(consumer, "catalog-group-pattern") or list(filter(None, self._patterns))
        members = self._settings(zone, list(self._pattern(default))) if default else {"allow_query": []}
        if not default:
            self._plan.note(zone, "no catalog-member-pattern, so nobody may query a member that is in no group")
        patterns = {name: list(self._pattern(name)) for name in listed if name != default}
        groups = {
            name: self._settings(zone, statements)
            for name, statements in patterns.items()
            if (every(statements, "request-xfr", "allow-query") or _may_limit_access(statements))
            and not every(statements, "catalog")
        }
        kept = {name: group for name, group in groups.items() if group["primaries"] or "allow_query" in group}
        return self._plan.as_catalog(own, members, kept)

    def _settings(self, zone: Statement, statements: list[Statement]) -> Settings:
        plan, sources = self._plan, every(statements, "outgoing-interface")
        plan.leave_out(statements, {*_ZONE, "include"}, "zone")
        settings: Settings = {"primaries": [], "notify": []}
        plan.copy(map(_with_stated_limit, statements), _PER_ZONE, settings)
        for statement in every(statements, "request-xfr", "notify"):
            with plan.attempt(statement, statement.keyword):
                words = [word for word in statement.words[1:] if word not in ("AXFR", "UDP")]
                settings["notify" if statement.keyword == "notify" else "primaries"].append(
                    self._remote(words, sources)
                )
        requests = every(statements, "request-xfr")
        if requests and all("AXFR" in one.words for one in requests):
            settings["ixfr"] = False
        for request in requests:
            if "UDP" in request.words or ("AXFR" in request.words and "ixfr" not in settings):
                plan.note(request, f"left out: {request.words[1]} in request-xfr; we ask for IXFR over TCP, then AXFR")
        for ours, theirs in ("allow_transfer", "provide-xfr"), ("allow_notify", "allow-notify"):
            with plan.attempt(zone, theirs):
                settings[ours] = self._access(zone, every(statements, theirs))
        needs_certificate = bool(boolean(last(self._server, "tls-auth-xfr-only")))
        access.limit_transport(plan, zone, settings, tls_only=needs_certificate)
        if needs_certificate:
            access.require_certificate(plan, zone, settings)
        with suppress(ValueError):
            notifiers = self._clients(every(statements, "allow-notify")).get(None, NOBODY)
            access.note_implied_notify(plan, zone, settings, notifiers)
        if queries := every(statements, "allow-query"):
            askers = self._clients(queries).get(None, NOBODY)
            settings |= access.limit_queries(plan, queries[0], askers)
            self._note_soa_queries(queries[0], askers, every(statements, "provide-xfr"))
        if boolean(last(self._server, "round-robin")):
            settings["rotate_addresses"] = True
        doubtful = unknown.may_limit_access(self._server, _SERVER | _HARMLESS) + _may_limit_access(statements)
        return settings | unknown.closed_by(plan, doubtful)

    def _note_soa_queries(self, where: Statement, askers: Clients, provided: list[Statement]) -> None:
        """Our list cannot allow one type alone, and NSD before 4.9 allowed none."""
        with suppress(ValueError):
            if any(not (clients - askers).is_empty() for clients in self._clients(provided).values()):
                self._plan.note(
                    where,
                    "allow-query became narrower: NSD 4.9 and later also answer the SOA query of those in provide-xfr; "
                    "add them to allow_query, or they may not refresh",
                )

    def _remote(self, words: list[str], sources: list[Statement]) -> str:
        if len(words) < 2:
            raise ValueError("expected an address, and a key or NOKEY")
        tls: Settings = {}
        if len(words) > 2:
            auth = self._auth(words[2])
            tls = {"tls": True, "tls_name": auth.value("auth-domain-name")}
            tls |= {"tls_cert": self._file(auth.block, "client-cert"), "tls_key": self._file(auth.block, "client-key")}
            tls |= {"tls_ca": self._file(self._server, "tls-cert-bundle")}
        address = parse_endpoint(words[0], 853 if tls else 53)
        key = None if words[1] == "NOKEY" else self._plan.key(words[1])
        return self._plan.remote(address, key=key, source=self._plan.source(address, sources), **tls)

    def _auth(self, name: str) -> Statement:
        if name not in self._tls:
            raise ValueError(f"there is no tls-auth {quoted(name)}")
        return self._tls[name]

    def _access(self, zone: Statement, statements: list[Statement]) -> list[str]:
        return [
            access.with_certificate(rule, certificate) if certificate else rule
            for certificate, clients in self._clients(statements).items()
            for rule in access.rules_for(self._plan, zone, clients)
        ]

    def _clients(self, statements: list[Statement]) -> dict[str | None, Clients]:
        """By the name that their certificate must have. BLOCKED wins wherever it stands, so it must be understood."""
        blocked = NOBODY
        by_certificate: dict[str | None, Clients] = {}
        for statement in statements:
            if "BLOCKED" in statement.words:
                addresses, _, port = statement.words[1].partition("@")
                if port:
                    self._plan.note(statement, f"left out: the port in {statement.keyword}; any port is now blocked")
                blocked |= Clients.at(addresses)
                continue
            with self._plan.attempt(statement, statement.keyword):
                certificate, clients = self._allowed(statement)
                by_certificate[certificate] = by_certificate.get(certificate, NOBODY) | clients
        return {certificate: clients - blocked for certificate, clients in by_certificate.items()}

    def _allowed(self, statement: Statement) -> tuple[str | None, Clients]:
        """The name that their certificate must have, if any, and the clients."""
        if len(statement.words) not in (3, 4):
            raise ValueError("expected an address, and a key, NOKEY or BLOCKED")
        key, *auth = statement.words[2:]
        certificate = self._auth(auth[0]).value("auth-domain-name") if auth else None
        if auth and not (certificate and "tls_client_ca" in self._plan.tables["server"]):
            raise ValueError("a client's certificate needs auth-domain-name and tls-auth-port")
        signers = EVERYBODY if key == "NOKEY" else Clients.with_key(self._plan.key(key))
        if "@" in statement.words[1]:
            raise ValueError(f"the port in {statement.keyword} is the client's, and our rules cannot test that")
        return certificate, Clients.at(statement.words[1]) & signers


def _may_limit_access(statements: list[Statement]) -> list[Statement]:
    """Of a zone or a pattern. An include is there only if its file is missing."""
    return unknown.may_limit_access(statements, _ZONE | _HARMLESS) + every(statements, "include")


def _with_stated_limit(statement: Statement) -> Statement:
    """To NSD a size of 0 is no limit. To us it would be no room."""
    largest = _UNLIMITED.get(statement.keyword)
    return (
        statement._replace(words=[statement.keyword, largest]) if largest and statement.words[1] == "0" else statement
    )


def _file_name(pattern: str, zone: str, slash: str) -> str:
    """Newer versions escape a slash in the zone's name."""
    labels = zone.rstrip(".").split(".")[::-1]
    parts = {
        "s": zone.replace("/", slash),
        **dict(zip("123", zone, strict=False)),
        **dict(zip("zyx", labels, strict=False)),
    }
    return re.sub(r"%([s123zyx])", lambda match: parts.get(match[1], "."), pattern)
