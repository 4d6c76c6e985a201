"""One round of questions to a zone's servers and caches, and the verdict on each."""

from collections.abc import Callable, Sequence
from functools import reduce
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
from secondaryd.wire.name import ROOT
from secondaryd.wire.record import Malformed, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_from_text, name_to_text

MAX_LEGS = 8


class TraceLine(Struct, kw_only=True):
    """`old_for` is the most seconds for which a cache will keep an old answer.

    Only "unasked" needs no agreement, and "undone", which is a primary whose version has been rolled back.
    `asked` is the name in the question, which an alias may have led to.
    """

    role: Role
    name: str
    state: Literal["current", "old", "failed", "unasked", "undone"]
    answer: str | None = None
    serial: int | None = None
    old_for: int | None = None
    detail: str = ""
    asked: str = ""


class Leg(NamedTuple):
    """One zone's part in the way from the question to its answer."""

    question: Question
    zone: ZoneStatus
    targets: list[Target]


class _Heard(NamedTuple):
    """With neither a gist nor an error, it could not be asked."""

    gist: Gist | None = None
    serial: int | None = None
    error: str | None = None


class _Surveyed(NamedTuple):
    """What the servers of one leg have said. `right` is what all should."""

    leg: Leg
    right: _Heard
    lines: list[TraceLine]


def is_live(lines: list[TraceLine]) -> bool:
    agreed = all(line.state in ("current", "unasked", "undone") for line in lines)
    return agreed and any(line.answer for line in lines)


async def survey(
    question: Question, leg_for: Callable[[Question], Leg | None], expected: Sequence[str], *, spare_caches: bool
) -> list[TraceLine]:
    """With `spare_caches` they are left out while a server lags, since a question could make them fetch old data.

    `leg_for` gives None for a name that is in none of our zones.
    """
    legs: list[_Surveyed] = []
    while len(legs) < MAX_LEGS and (leg := leg_for(question)):
        legs.append(await _survey_servers(leg, may_be_delegated=bool(legs)))
        gist = legs[-1].right.gist
        if gist is None or gist.end is not None or not gist.aliases:
            break
        question = Question(gist.aliases[-1], question.rtype)
        if any(one.leg.question == question for one in legs):
            break
    end = legs[-1].right.gist
    if end and end.end is not None:
        _require_values(legs[-1].lines, end, expected)
    lines = [line for one in legs for line in one.lines]
    if spare_caches and not is_live(lines):
        return lines
    lines = []
    for at, one in enumerate(legs):
        lines += one.lines + await _survey_caches(one, _whole_answer(legs[at:]), expected)
    has_value = end and end.end is not None
    if expected and not has_value and not any(line.role == "cache" and line.answer for line in lines):
        detail = "the alias leads out of this server's zones, and no cache could be asked"
        if leg and end and end.aliases:
            detail = f"the aliases form a loop, or pass through over {MAX_LEGS} zones"
        lines.append(TraceLine(role="cache", name="-", state="failed", detail=detail, asked=lines[-1].asked))
    return lines


def _whole_answer(legs: list[_Surveyed]) -> Gist | None:
    gists = [one.right.gist for one in legs if one.right.gist]
    return reduce(Gist.followed_by, gists) if len(gists) == len(legs) else None


def _require_values(lines: list[TraceLine], gist: Gist, expected: Sequence[str]) -> None:
    """`gist` is what those that are current have said."""
    missing = [value for value in expected if not gist.has(value)]
    for line in lines if missing else ():
        if line.state == "current":
            line.state = "old"
            line.detail = f"expected {', '.join(missing)}"


async def _survey_servers(leg: Leg, *, may_be_delegated: bool) -> _Surveyed:
    question, zone, targets = leg
    servers = [one for one in targets if one.role != "cache"]
    heard = await _ask_each(servers, question, name_from_text(zone.name))
    right = _restored(servers, heard, zone) if zone.held == "rollback" else _newest(servers, heard)
    if right.gist and right.gist.end is None and not right.gist.aliases and not may_be_delegated:
        raise SecondarydError(f"{name_to_text(question.name)} is delegated, so {zone.name} does not answer for it")
    lines = []
    for target, one in zip(servers, heard, strict=True):
        if target.role == "this server" and not (one.gist or one.error):
            line = _by_serial(target, zone, _is_behind(zone, right))
        else:
            line = _line(target, one, right)
        if zone.held == "rollback":
            _judge_under_rollback(line, target, zone)
        line.asked = name_to_text(question.name)
        lines.append(line)
    return _Surveyed(leg, right, lines)


async def _survey_caches(surveyed: _Surveyed, whole: Gist | None, expected: Sequence[str]) -> list[TraceLine]:
    """A cache gives the whole chain of aliases, and may have kept it whole."""
    question, zone, targets = surveyed.leg
    caches = [one for one in targets if one.role == "cache"]
    statuses = {cache.name: cache for cache in zone.caches}
    lines = []
    for target, one in zip(caches, await _ask_each(caches, question, ROOT), strict=True):
        status = statuses.get(target.name)
        if one.gist or one.error or status is None:
            lines.append(_line(target, one, _Heard(whole)))
            _require_values(lines[-1:], one.gist or Gist((), None, None), expected)
        else:
            lines.append(_by_fanout(target, status, _is_behind(zone, surveyed.right)))
        if status and status.awaits_peers:
            detail = "it could not pass the flush on to one of them"
            lines.append(TraceLine(role="cache", name=f"peers of {target.name}", state="old", detail=detail))
    for line in lines:
        line.asked = name_to_text(question.name)
    return lines


def _is_behind(zone: ZoneStatus, right: _Heard) -> bool:
    return right.serial is not None and zone.serial != right.serial


def _restored_serial(zone: ZoneStatus) -> int | None:
    return zone.rollback.serial if zone.rollback else zone.serial


def _restored(servers: list[Target], heard: list[_Heard], zone: ZoneStatus) -> _Heard:
    """What we say, or else any server that has the restored serial."""
    ours_first = sorted(zip(servers, heard, strict=True), key=lambda pair: pair[0].role != "this server")
    serial = _restored_serial(zone)
    return next((one for _, one in ours_first if one.gist and one.serial == serial), _Heard(serial=serial))


def _judge_under_rollback(line: TraceLine, target: Target, zone: ZoneStatus) -> None:
    """A server with another version is not current, even if this one name is the same there."""
    if line.serial is None or (line.serial == _restored_serial(zone) and not _has_other_content(target, zone)):
        return
    by = f" by {zone.rollback.by}" if zone.rollback else ""
    line.state = "undone" if target.role == "primary" and not target.is_followed else "old"
    line.detail = f"rolled back to serial {_restored_serial(zone)}{by}"
    if line.state == "old":
        line.detail = f"has not followed: {line.detail}"


def _has_other_content(target: Target, zone: ZoneStatus) -> bool:
    """The restored serial may have been reused. Then only the daemon can tell, by the digest."""
    address = str(target.route.address) if target.route else None
    known = next((one for one in zone.downstreams if one.address == address), None)
    return known is not None and known.has_followed is False and known.serial == _restored_serial(zone)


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
        line.state, line.detail = (
            ("failed", heard.error)
            if heard.error
            else ("unasked", "it refuses us" if target.route else "its port is not configured")
        )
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
