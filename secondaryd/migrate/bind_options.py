"""What named.conf's `options` say about the server as a whole."""

from functools import reduce
from operator import sub
from pathlib import Path

from secondaryd.config.braces import Statement
from secondaryd.migrate.bind_lists import SOURCES, BindLists, require_known_words
from secondaryd.migrate.clients import Clients
from secondaryd.migrate.files import every
from secondaryd.migrate.plan import ImportPlan, boolean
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
KEYWORDS = {
    *_GLOBAL,
    "port",
    "tls-port",
    "listen-on",
    "listen-on-v6",
    "rate-limit",
    "server-id",
    "blackhole",
    "include",
}
KEYWORDS |= {"hostname", "version", "dnstap", "dnstap-output"}


class BindOptions:
    def __init__(self, plan: ImportPlan, lists: BindLists, directory: Path) -> None:
        self._plan, self._lists, self._directory = plan, lists, directory

    def convert(self, options: list[Statement]) -> None:
        plan = self._plan
        plan.copy(options, _GLOBAL)
        self._identify(options)
        self._source(options)
        for output in every(options, "dnstap-output") if every(options, "dnstap") else ():
            if len(output.words) > 2:
                kind = "socket" if output.words[1].lower() == "unix" else "file"
                plan.dnstap(output, kind, self._directory / output.words[2])
        for rate in every(options, "rate-limit"):
            self._rate_limit(rate)
        addresses: dict[str, list[Endpoint]] = {"listen": [], "listen_tls": []}
        proxied: list[tuple[Statement, list[Endpoint]]] = []
        for keyword, wildcard in ("listen-on", "0.0.0.0"), ("listen-on-v6", "::"):
            for one in every(options, keyword) or [Statement([keyword], [Statement(["any"], None, 0)], 0)]:
                with plan.attempt(one, keyword):
                    is_tls = self._serve_tls(one)
                    own_port = one.after("port") or self._lists.usual_port(is_tls=is_tls)
                    found = [parse_endpoint(f"{host}@{own_port}") for host in self._hosts(one, wildcard)]
                    if one.after("proxy"):
                        proxied.append((one, found))
                    else:
                        addresses["listen_tls" if is_tls else "listen"] += found
        for one, found in proxied:
            addresses["listen"] += plan.beside_proxies(one, addresses["listen"], found)
        for setting, found in addresses.items():
            plan.listen(found, setting)

    def _identify(self, options: list[Statement]) -> None:
        plan = self._plan
        stated = [one for one in every(options, "hostname", "server-id", "version") if one.words[1:] != ["none"]]
        for statement in stated:
            if statement.words == ["server-id", "hostname"]:
                plan.note(statement, "left out: server-id hostname; set nsid and identity to the name")
            elif statement.keyword == "version":
                plan.copy([statement], {"version": "server.version"})
            else:
                plan.copy([statement], {"server-id": "server.nsid"})
                if plan.tables["server"].get("identity") in (None, *statement.words[1:]):
                    plan.copy([statement], {statement.keyword: "server.identity"})
                else:
                    plan.note(statement, f"left out: {statement.keyword}; hostname.bind and id.server share one text")

    def _source(self, options: list[Statement]) -> None:
        """The servers in NS records are not remotes, so only server.source can say where their NOTIFY comes from."""
        for transfer, notify, family in zip(
            *SOURCES.values(), (Endpoint("0.0.0.0", 0), Endpoint("::", 0)), strict=True
        ):
            for statement in every(options, notify):
                with self._plan.attempt(statement, notify):
                    source = self._plan.source(family, [statement])
                    if source and self._plan.source(family, every(options, transfer)):
                        self._plan.tables["server"].setdefault("source", []).append(source)
                    elif source:
                        raise ValueError("for the servers in NS records; server.source would also move transfers")

    def _rate_limit(self, rate: Statement) -> None:
        plan = self._plan
        if not boolean(rate.value("log-only")):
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
        require_known_words(listen, "port", "dscp", "proxy", "tls")
        if (name := listen.after("tls")) in (None, "none"):
            return False
        if listen.after("proxy"):
            raise ValueError("we take no proxy's header over TLS")
        files = self._lists.tls_files(name or "")
        if "tls_cert" not in files:
            raise ValueError("TLS needs a certificate in a file")
        for key, file in files.items():
            setting = "tls_client_ca" if key == "tls_ca" else key
            if self._plan.tables["server"].setdefault(setting, file) != file:
                self._plan.note(listen, f"left out: a second {setting}; all addresses share the first")
        return True

    def _hosts(self, listen: Statement, wildcard: str) -> list[str]:
        """BIND listens on those of the machine's addresses that the list matches. None of them is a wildcard."""
        matched = self._lists.clients(listen).unsigned() & (family := Clients.at(f"{wildcard}/0"))
        if matched == family:
            return [wildcard]
        hosts = [host for host in dict.fromkeys(self._lists.single_hosts(listen)) if matched.has(host)]
        if not reduce(sub, map(Clients.at, hosts), matched).is_empty():
            self._plan.note(listen, "left out: the prefixes here; add each of this machine's addresses to listen")
        if wildcard in hosts:
            self._plan.note(listen, f"left out: {wildcard}, which to BIND is no address; for all, it has `any`")
        return [host for host in hosts if host != wildcard]
