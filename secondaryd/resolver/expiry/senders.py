"""Who may send EXPIRE messages, and for which zones (draft §5.3, §9.1)."""

from secondaryd.config.resolver import ExpireSender, Resolver
from secondaryd.net.acl import Acl, Rule
from secondaryd.resolver.request import Request
from secondaryd.wire.name import ROOT, ancestors


class Sender:
    """One entry of the configuration, or the sharing peers."""

    def __init__(self, rule: ExpireSender, *, is_peer: bool = False) -> None:
        self.is_peer = is_peer
        self.needs_proof = rule.dnssec
        # No DNSSEC signature covers the scope option, and an address beside `dnssec` is only a filter.
        self.may_widen = bool(rule.key or rule.client_name) or not rule.dnssec
        self._rule = rule
        self._addresses = Acl(tuple(map(Rule, rule.addresses)))
        self._zones = frozenset(rule.zones)

    def sent(self, request: Request) -> bool:
        """Whether every condition holds, but for the DNSSEC proof."""
        rule, client = self._rule, request.client
        return (
            (rule.key is None or rule.key.name == request.key_name)
            and (rule.client_name is None or rule.client_name in client.names)
            and (not self._addresses or self._addresses.allows(client.host))
        )

    def holds(self, name: bytes) -> bool:
        return not self._zones.isdisjoint(ancestors(name))


def senders_of(resolver: Resolver) -> list[Sender]:
    """Those that need no proof come first. The peers hold every zone: their key can already put anything in."""
    peers = [Sender(ExpireSender(zones=(ROOT,), key=resolver.sharing.key), is_peer=True)] if resolver.sharing else []
    return peers + sorted(map(Sender, resolver.expire_senders), key=lambda sender: sender.needs_proof)
