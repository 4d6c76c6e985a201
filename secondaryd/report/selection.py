"""Filters and sorts the zones of a census, and picks one page of them."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from secondaryd.report.census import ZoneGroup
from secondaryd.report.overview import TROUBLE, Order, ZoneQuery
from secondaryd.report.readable import in_unicode
from secondaryd.runtime.pace import Pace, chunks, sorted_in_slices
from secondaryd.wire.text import name_to_text
from secondaryd.zones.state import ZoneState

_Key = Callable[[ZoneState], Any]
_DOTS = bytes.maketrans(bytes(range(32)), b"." * 32)
_SHORT = 35  # In a name of up to this length, no label after the first is longer than 31 bytes.


async def select(
    groups: list[ZoneGroup], query: ZoneQuery, queries_for: Callable[[bytes], int]
) -> tuple[list[ZoneState], int]:
    """The page's zones, and how many pass the filters. A page past the end is empty."""
    tiers = list(_tiers([group for group in groups if _passes(group, query)], query.order, queries_for))
    page, matching = list[ZoneState](), 0
    for tier, key in reversed(tiers) if query.descending else tiers:
        zones = await _search(list(chain.from_iterable(group.zones for group in tier)), query.search)
        start, stop = max(0, query.start - matching), query.start + query.most - matching
        if start < min(stop, len(zones)):
            page += await sorted_in_slices(zones, key, start, stop, reverse=query.descending)
        matching += len(zones)
    return page, matching


def _passes(group: ZoneGroup, query: ZoneQuery) -> bool:
    return (
        (bool(group.cause) if query.state == TROUBLE else query.state in ("", group.example.state))
        and query.role in ("", group.example.role)
        and query.cause in ("", group.cause_ident)
    )


def _tiers(
    groups: list[ZoneGroup], order: Order, queries_for: Callable[[bytes], int]
) -> Iterator[tuple[list[ZoneGroup], _Key]]:
    """Sets of groups that follow one another, each with its order. Only those on the page need sorting."""
    if order != "urgency":
        keys: dict[Order, _Key] = {
            "name": _by_name,
            "serial": lambda zone: zone.header.serial if zone.header else -1,
            "expiry": _by_deadline,
            "records": lambda zone: zone.header.records if zone.header else 0,
            "queries": lambda zone: queries_for(zone.origin),
        }
        yield groups, keys[order]
        return
    for rank in sorted(set(map(_rank, groups)), reverse=True):
        yield [group for group in groups if _rank(group) == rank], _by_deadline if all(rank[:2]) else _by_name


def _rank(group: ZoneGroup) -> tuple[int, bool, bool]:
    """In trouble, zones with a timer come first. Otherwise those with an overdue signer, a hold or a transfer do."""
    if group.health:
        return group.health, group.example.expires_in is not None, False
    return group.health, group.example.signatures_running_out, bool(group.cause or group.source.is_transferring)


def _by_name(zone: ZoneState) -> bytes:
    """In a short name the lengths of the labels are turned into dots, which saves writing it as text."""
    origin = zone.origin
    return origin[1:].translate(_DOTS) if len(origin) <= _SHORT else name_to_text(origin).encode()


def _by_deadline(zone: ZoneState) -> float:
    return zone.header.deadline if zone.header else -math.inf


async def _search(zones: list[ZoneState], search: str) -> list[ZoneState]:
    """A name matches as it is in a zone file, or as it is in Unicode."""
    wanted = unicodedata.normalize("NFKC", search).strip().lower().replace("\u3002", ".")
    if not wanted:
        return zones
    # Most names are judged as they are on the wire, since writing one as text takes several times as long.
    plain = b"" if "\\" in wanted else wanted.encode(errors="replace")
    longest_label = max(plain.split(b"."), key=len)
    found, pace = list[ZoneState](), Pace()
    for chunk in chunks(zones):
        joined = b"".join([zone.origin for zone in chunk])
        if longest_label in joined or b"xn--" in joined:
            found += [zone for zone in chunk if _matches(zone.origin, wanted, plain)]
        await pace.rest()
    return found


def _matches(origin: bytes, wanted: str, plain: bytes) -> bool:
    if plain and 1 < len(origin) <= _SHORT and origin.find(b"xn--") < 0:
        return origin.translate(_DOTS).find(plain, 1) >= 0
    return wanted in (name := name_to_text(origin)) or wanted in in_unicode(name)
