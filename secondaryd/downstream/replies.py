"""What the replies to transfers and to other requests have in common. No I/O."""

from secondaryd.config.schema import Zone
from secondaryd.net.client import Client
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import WORDS
from secondaryd.wire.constants import AA, OPTION_FLEET, TC
from secondaryd.wire.fleet import FleetOption, Word
from secondaryd.wire.message import Message, TooLarge
from secondaryd.zones.labels import listings_of
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable


class Denied(Exception):
    def __init__(self, rcode: int, error: int, text: str) -> None:
        super().__init__(text)
        self.rcode, self.error = rcode, error


class Withdrawn(Exception):
    """A reload has taken away the client's right to a transfer that is under way."""


def fitted(reply: Message, request: Message, client: Client, payload: int, reserve: int) -> bytes:
    try:
        return reply.to_wire() if client.stream else reply.to_wire(request.room_for_reply(payload) - reserve)
    except TooLarge:
        return request.reply(flags=AA | TC, payload=payload).to_wire()


def word_in(txn: Txn, zone: ZoneState) -> Word | None:
    """The word to give with a version from `txn`. After a restart, we never hear of what our successor writes."""
    stored = WORDS.get(txn, zone.origin)
    return stored.word if stored and stored.word.is_after(zone.word) else zone.word


def fleet_option(
    zones: ZoneTable, zone: ZoneState, header: Header | None, word: Word | None, *, has_skipped: bool = False
) -> tuple[int, bytes]:
    option = FleetOption(
        header.content_digest if header else None,
        word,
        is_loading=not (header or zone.header) and zone.source.condition.cause is None,
        has_skipped=has_skipped,
        follows=any(primary.follow_rollback for primary in zone.config.primaries),
        listings=listings_of(zones, zone),
    )
    return OPTION_FLEET, option.to_wire()


def objection(config: Zone, client: Client, key: bytes | None) -> str | None:
    """Why the zone's settings allow this client no transfer."""
    hint = '; TLS counts only with the ALPN token "dot"' * client.lacks_alpn
    if not config.allow_transfer.allows(client.host, key, client.names):
        return f"not in the zone's allow_transfer{hint}"
    if config.transfer_tls_only and not client.tls:
        return f"the zone is transferred only over TLS{hint}"
    return None
