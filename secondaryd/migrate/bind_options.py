"""What named.conf's `options` say about the server as a whole."""

from secondaryd.config.braces import Statement
from secondaryd.migrate.bind_lists import BindLists
from secondaryd.migrate.files import every, last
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
KEYWORDS = {*_GLOBAL, "port", "listen-on", "listen-on-v6", "rate-limit", "server-id"}


class BindOptions:
    def __init__(self, plan: ImportPlan, lists: BindLists) -> None:
        self._plan, self._lists = plan, lists

    def convert(self, options: list[Statement]) -> None:
        plan = self._plan
        plan.copy(options, _GLOBAL)
        for identity in every(options, "server-id"):
            if identity.words[1:] == ["hostname"]:
                plan.note(identity, "left out: server-id hostname; set nsid to the name")
            elif identity.words[1:] != ["none"]:
                plan.copy([identity], {"server-id": "server.nsid"})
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
        if listen.after("proxy"):
            self._plan.note(listen, "left out: proxy; list the proxies in proxy_from")
        if (name := listen.after("tls")) in (None, "none"):
            return False
        files = self._lists.tls_files(name or "")
        if "tls_cert" not in files:
            raise ValueError("TLS needs a certificate in a file")
        for key, file in files.items():
            setting = "tls_client_ca" if key == "tls_ca" else key
            if self._plan.tables["server"].setdefault(setting, file) != file:
                self._plan.note(listen, f"left out: a second {setting}; all addresses share the first")
        return True

    def _hosts(self, listen: Statement, wildcard: str) -> list[str]:
        rules = [rule for rule in self._lists.clients(listen).prefixes() if (":" in rule) == (":" in wildcard)]
        if any("/" in rule for rule in rules if not rule.endswith("/0")):
            self._plan.note(listen, "left out: the prefixes here; add each of this machine's addresses to listen")
        return [wildcard if "/" in rule else rule for rule in rules if "/" not in rule or rule.endswith("/0")]
