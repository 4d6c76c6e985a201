"""Relays a dynamic update to a primary, and its reply back (RFC 2136 §6).

Not a byte of either message changes, and so a TSIG or SIG(0) signature holds although we cannot check it.
"""

from collections.abc import Callable
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.client import Client
from secondaryd.net.ratelimit import Buckets
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.constants import (
    NOERROR,
    NOTIMP,
    NXDOMAIN,
    NXRRSET,
    REFUSED,
    SERVFAIL,
    TC,
    YXDOMAIN,
    YXRRSET,
)
from secondaryd.wire.ede import EDE_OTHER, extended_error
from secondaryd.wire.message import Message
from secondaryd.wire.text import rcode_to_text

LOG_LINES_PER_SECOND = 10
_VERDICTS = NOERROR, NXDOMAIN, YXDOMAIN, YXRRSET, NXRRSET  # The update was applied, or a prerequisite failed.


class AllowedUpdate(NamedTuple):
    """An update that its zone's `forward_updates` allows. `sign` signs a reply of our own, if we have the key.

    `udp_payload` is the server's.
    """

    wire: bytes
    request: Message
    origin: bytes
    primaries: tuple[Remote, ...]
    client: Client
    sign: Callable[[bytes], bytes]
    udp_payload: int


class UpdateForwarder:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._under_way: set[bytes] = set()
        self._log_lines = Buckets(LOG_LINES_PER_SECOND, LOG_LINES_PER_SECOND)

    async def forward(self, update: AllowedUpdate) -> bytes | None:
        """The reply for the client. None for a repeated datagram, which the reply to the first will answer."""
        if update.wire in self._under_way:  # On a stream, it has come round a loop of secondaries.
            return self._failure(update, "it is already being forwarded") if update.client.stream else None
        self._under_way.add(update.wire)
        try:
            reply = await self._ask_in_turn(update)
        finally:
            self._under_way.remove(update.wire)
        if update.client.stream or len(reply) <= update.request.room_for_reply(update.udp_payload):
            return reply
        return update.sign(update.request.reply(reply[3] & 15, flags=TC, payload=update.udp_payload).to_wire())

    async def _ask_in_turn(self, update: AllowedUpdate) -> bytes:
        """If no reply is final, the client gets the first that says what is wrong with its update, or else the last."""
        rejection = None
        reply = None
        why = ""
        for primary in update.primaries:
            try:
                reply = await self._peers.at(primary.address).forward(update.wire, Route.for_transfers(primary))
            except SecondarydError as error:
                why = f"{primary.name}: {error}"
                continue
            rcode = reply[3] & 15
            self._log(log.info, "update forwarded", update, primary=primary.name, rcode=rcode_to_text(rcode))
            if _is_final(rcode, primary):
                return reply
            if rcode not in (SERVFAIL, NOTIMP):
                rejection = rejection or reply
        return rejection or reply or self._failure(update, why)

    def _failure(self, update: AllowedUpdate, why: str) -> bytes:
        self._log(log.warning, "update not forwarded", update, error=why)
        text = "no primary took the update" if update.client.stream else ""
        failure = update.request.reply(SERVFAIL, extended_error(EDE_OTHER, text), payload=update.udp_payload)
        return update.sign(failure.to_wire())

    def _log(self, write: Callable[..., None], phrase: str, update: AllowedUpdate, **values: str) -> None:
        if self._log_lines.spend(None, trio.current_time()):
            write(phrase, zone=update.origin, client=update.client.host, **values)


def _is_final(rcode: int, primary: Remote) -> bool:
    """A server that takes no updates may say NOTIMP, NOTAUTH as Knot DNS does, or FORMERR.

    REFUSED is a primary's decision, which we do not try to get round. From a secondary it says only that it does not
    forward updates.
    """
    return rcode in _VERDICTS or (rcode == REFUSED and not primary.require_expire)
