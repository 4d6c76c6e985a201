"""One round of questions to a zone's servers and caches, and the verdict on each."""

from typing import Literal, NamedTuple

import trio
from msgspec import Struct

from secondaryd.cli.trace.answers import Gist
from secondaryd.cli.trace.targets import Role, Target
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.peer import Peers
from secondaryd.report.readable import span
from secondaryd.report.wording import cache_line
from secondaryd.status import CacheStatus, ZoneStatus
from secondaryd.wire.constants import AA, NOERROR, NS, NXDOMAIN, RD, REFUSED, SOA
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Malformed, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_from_text, name_to_text


class TraceLine(Struct, kw_only=True):
    """`old_for` is the most seconds for which a cache will keep an old answer. Only "unasked" needs no agreement."""

    role: Role
    name: str
    state: Literal["current", "old", "failed", "unasked"]
    answer: str | None = None
    serial: int | None = None
    old_for: int | None = None
    detail: str = ""


class _Heard(NamedTuple):
    """With neither a gist nor an error, it could not be asked."""

    gist: Gist | None = None
    serial: int | None = None
    error: str | None = None


def is_live(lines: list[TraceLine]) -> bool:
    return all(line.state in ("current", "unasked") for line in lines) and any(line.answer for line in lines)


async def survey(question: Question, zone: ZoneStatus, targets: list[Target], *, spare_caches: bool) -> list[TraceLine]:
    """With `spare_caches` they are left out while a server lags, since a question could make them fetch old data."""
    servers, caches = ([one for one in targets if (one.role == "cache") == wanted] for wanted in (False, True))
    origin = name_from_text(zone.name)
    heard = await _ask_each(servers, question, origin)
    newest = _newest(servers, heard)
    if newest.gist and newest.gist.end is None and not newest.gist.aliases:
        raise SecondarydError(f"{name_to_text(question.name)} is delegated, so {zone.name} does not answer for it")
    is_behind = newest.serial is not None and zone.serial != newest.serial
    lines = [
        _by_serial(target, zone, is_behind)
        if target.role == "this server" and not (one.gist or one.error)
        else _line(target, one, newest)
        for target, one in zip(servers, heard, strict=True)
    ]
    if spare_caches and not is_live(lines):
        return lines
    statuses = {cache.name: cache for cache in zone.caches}
    for target, one in zip(caches, await _ask_each(caches, question, origin), strict=True):
        asked = one.gist or one.error
        lines.append(_line(target, one, newest) if asked else _by_fanout(target, statuses[target.name], is_behind))
    return lines


def _newest(servers: list[Target], heard: list[_Heard]) -> _Heard:
    """What the primary with the highest serial says, or else what we do."""
    for role in "primary", "this server":
        newest = None
        for target, one in zip(servers, heard, strict=True):
            if target.role == role and one.gist and (not newest or is_newer(one.serial or 0, newest.serial or 0)):
                newest = one
        if newest:
            return newest
    return _Heard()


def _line(target: Target, heard: _Heard, newest: _Heard) -> TraceLine:
    line = TraceLine(role=target.role, name=target.name, state="current", serial=heard.serial)
    if heard.gist is None:
        line.state, line.detail = ("failed", heard.error) if heard.error else ("unasked", "its port is not configured")
        return line
    line.answer = heard.gist.to_text()
    if newest.gist is None:
        line.state, line.detail = "failed", "there is no answer to compare it with"
    elif heard.serial is not None and heard.serial == newest.serial and newest.gist.agrees_with(heard.gist):
        pass  # The primary may go on into a child zone that this server does not have.
    elif not heard.gist.agrees_with(newest.gist):
        line.state, line.old_for = "old", heard.gist.ttl if target.role == "cache" else None
        until_transfer = (
            f"until it has serial {newest.serial}" if heard.serial != newest.serial else "at the same serial"
        )
        line.detail = f"for up to {span(line.old_for or 0)}" if target.role == "cache" else until_transfer
    return line


def _by_serial(target: Target, zone: ZoneStatus, is_behind: bool) -> TraceLine:
    """This server may take no plain queries from its own address."""
    state: Literal["old", "unasked"] = "old" if is_behind or zone.state == "expired" else "unasked"
    return TraceLine(role=target.role, name=target.name, state=state, serial=zone.serial, detail="cannot be queried")


def _by_fanout(target: Target, status: CacheStatus, is_behind: bool) -> TraceLine:
    """A cache that takes no questions from us is judged by what it has confirmed."""
    state: Literal["old", "unasked"] = "old" if status.backlog or status.partial or is_behind else "unasked"
    return TraceLine(role="cache", name=target.name, state=state, detail=f"cannot be queried; {cache_line(status)}")


async def _ask_each(targets: list[Target], question: Question, origin: bytes) -> list[_Heard]:
    heard = [_Heard()] * len(targets)
    peers = Peers()

    async def ask(at: int) -> None:
        try:
            heard[at] = await _ask(peers, targets[at], question, origin)
        except (ExchangeError, Malformed) as error:
            heard[at] = _Heard(error=str(error))

    async with trio.open_nursery() as nursery:
        for at in range(len(targets)):
            nursery.start_soon(ask, at)
    return heard


async def _ask(peers: Peers, target: Target, question: Question, origin: bytes) -> _Heard:
    """A server's serial is read first, so that its answer is never older than the serial says."""
    if target.route is None:
        return _Heard()
    serial = None
    if target.role != "cache":
        soas = [one for one in (await _reply(peers, target, Question(origin, SOA))).answer if one.rtype == SOA]
        serial = Soa.from_rdata(soas[0].rdata).serial if soas else None
    reply = await _reply(peers, target, question)
    if target.role in ("cache", "this server") and reply.rcode == REFUSED:
        return _Heard()
    if reply.rcode not in (NOERROR, NXDOMAIN):
        return _Heard(error=outcome_in_words(reply))
    is_referral = serial is not None and any(record.rtype == NS for record in reply.authority)
    if target.role != "cache" and not (reply.flags & AA or is_referral):
        return _Heard(error="not authoritative for the zone")
    return _Heard(Gist.from_reply(reply, question, origin), serial)


async def _reply(peers: Peers, target: Target, question: Question) -> Message:
    """Raises ExchangeError."""
    assert target.route
    request = Message(flags=RD if target.role == "cache" else 0, question=question, edns=Edns())
    return await peers.at(target.route.address).ask(request, peers.link(target.route, target.timeout), target.key)
