"""Who may query, transfer and notify, as our settings. Where they cannot be exact they are narrower, with a note."""

from secondaryd.config.braces import Statement
from secondaryd.migrate.clients import Clients
from secondaryd.migrate.plan import ImportPlan, Settings
from secondaryd.net.address import parse_endpoint


def rules_for(plan: ImportPlan, where: Statement, clients: Clients) -> list[str]:
    rules, exact = clients.rules()
    if not exact:
        plan.note(where, "a key cannot be denied, so this access list became narrower")
    return rules


def limit_queries(plan: ImportPlan, where: Statement, clients: Clients) -> Settings:
    """To deny a key would mean refusing everybody at its holder's address, though all there may ask unsigned."""
    if not clients.rules()[1]:
        plan.note(where, "a key cannot be denied, so signed queries are answered wherever unsigned ones are")
    rules = rules_for(plan, where, clients | clients.unsigned())
    return {} if rules == ["any"] else {"allow_query": rules}


def with_certificate(rule: str, name: str) -> str:
    return f"{rule} tls:{name}".removeprefix("any ")


def require_certificate(plan: ImportPlan, where: Statement, zone: Settings) -> None:
    """The other server's TLS listener turned away clients with no certificate, which ours does not."""
    rules = zone.get("allow_transfer", [])
    if not all("tls:" in rule for rule in rules):
        zone["allow_transfer"] = [rule for rule in rules if "tls:" in rule]
        plan.note(where, 'left out: transfers to any certificate; name each in allow_transfer, as "tls:NAME"')


def limit_transport(plan: ImportPlan, where: Statement, zone: Settings, *, tls_only: bool) -> None:
    """A client without a certificate must gain nothing through an address that had only TLS."""
    if tls_only:
        zone["transfer_tls_only"] = True
    plain, secured = (plan.listening(setting) for setting in ("listen", "listen_tls"))
    has_plain = all(any(tls._replace(port=one.port).overlaps(one) for one in plain) for tls in secured)
    if "tls_client_ca" in plan.tables["server"] and (tls_only or not has_plain):
        require_certificate(plan, where, zone)


def note_implied_notify(plan: ImportPlan, where: Statement, zone: Settings, allowed: Clients) -> None:
    for name in zone.get("primaries", ()):
        host = parse_endpoint(plan.named["remotes"].get(name, {"address": name})["address"]).host
        if not allowed.unsigned().has(host):
            plan.note(
                where, "NOTIFY from a primary's address is always heeded here, signed or not; it only makes us ask"
            )
