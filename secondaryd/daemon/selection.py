"""Filters and sorts the zones of a census, and picks one page of them."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from secondaryd.control.overview import TROUBLE, Order, ZoneQuery
from secondaryd.control.readable import in_unicode
from secondaryd.daemon.census import ZoneGroup
from secondaryd.pace import Pace, chunks, sorted_in_slices
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.text import name_to_text

_Key = Callable[[ZoneState], Any]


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
            "serial": lambda zone: (zone.header.serial if zone.header else -1, zone.origin[1:]),
            "expiry": lambda zone: (zone.header.deadline if zone.header else -math.inf, zone.origin[1:]),
            "records": lambda zone: (zone.header.records if zone.header else 0, zone.origin[1:]),
            "queries": lambda zone: (queries_for(zone.origin), zone.origin[1:]),
        }
        yield groups, keys[order]
        return
    for rank in sorted(set(map(_rank, groups)), reverse=True):
        yield [group for group in groups if _rank(group) == rank], _by_deadline if rank[0] else _by_name


def _rank(group: ZoneGroup) -> tuple[int, bool]:
    """Among zones that are well, those that are held or in a transfer come first."""
    return group.health, not group.health and bool(group.cause or group.source.is_transferring)


def _by_name(zone: ZoneState) -> bytes:
    """The lengths of the later labels stand in for dots, which saves writing each name as text."""
    return zone.origin[1:]


def _by_deadline(zone: ZoneState) -> tuple[float, bytes]:
    return zone.header.deadline if zone.header else math.inf, zone.origin[1:]


async def _search(zones: list[ZoneState], search: str) -> list[ZoneState]:
    """A name matches as it is in a zone file, or as it is in Unicode."""
    wanted = unicodedata.normalize("NFKC", search).strip().lower().replace("\u3002", ".")
    if not wanted:
        return zones
    # Most names are ruled out as they are on the wire, where a label that needs no escapes is the same as in text.
    part = b"" if "\\" in wanted else max(wanted.split("."), key=len).encode()
    found, pace = list[ZoneState](), Pace()
    for chunk in chunks(zones):
        for zone in chunk:
            origin = zone.origin
            if origin.find(b"xn--") >= 0:
                if wanted in (name := name_to_text(origin)) or wanted in in_unicode(name):
                    found.append(zone)
            elif origin.find(part) >= 0 and wanted in name_to_text(origin):
                found.append(zone)
        await pace.rest()
    return found
