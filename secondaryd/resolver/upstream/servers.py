"""What we have learnt about other servers: how quick they are, how they must be asked, and where they are lame."""

import random
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.fallback import NO_EDNS, USUAL_STYLE, QueryStyle
from secondaryd.wire.constants import AAAA, HTTPS, SVCB, A
from secondaryd.wire.name import label_count

MAX_SERVERS = 10_000
MEMORY = 600.0  # After this long what we have learnt is forgotten, so that a server gets another chance.
UNKNOWN_DELAY, FAILED_DELAY, LONGEST_DELAY = 0.2, 1.0, 16.0
_JITTER = 0.02


def group_of(rtype: int) -> int:
    """Types that servers tend to mistreat together: A, AAAA, HTTPS, or 0 for all the rest."""
    if rtype in (A, AAAA, HTTPS):
        return rtype
    return HTTPS if rtype == SVCB else 0


class _Item:
    def __init__(self, value: Any, now: float) -> None:
        self.value = value
        self.until = now + MEMORY
        self.queued = now


class _ExpiringTable:
    """A bounded table whose items are forgotten after MEMORY seconds. The longest unused makes room."""

    def __init__(self) -> None:
        self.size = 0
        self._items: dict[object, _Item] = {}
        self._order: OrderedDict[object, None] = OrderedDict()

    def get(self, key: object, now: float, default: Any) -> Any:
        item = self._items.get(key) if self.size else None
        return default if item is None or item.until <= now else item.value

    def put(self, key: object, value: Any, now: float) -> None:
        item = self._items.get(key)
        if item is None:
            self._items[key] = _Item(value, now)
            self._order[key] = None
            self.size += 1
            if self.size > MAX_SERVERS:
                self.forget(next(iter(self._order)))
            return
        item.value = value
        item.until = now + MEMORY
        if now > item.queued + 1:  # The order need not be exact.
            item.queued = now
            self._order.move_to_end(key)

    def forget(self, key: object) -> None:
        if self.size and self._items.pop(key, None) is not None:
            del self._order[key]
            self.size -= 1


class ServerHistory:
    """A server that fails is asked later than the others, but never left out.

    Load balancers answer for A, and ignore or refuse other types. So a fault with another group of types counts only
    for that group, if the server is known to be up. A fault with A counts for all.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._round_trips = _ExpiringTable()
        self._penalties = _ExpiringTable()  # By server and group. Each silence doubles one, and a reply ends it.
        self._styles = _ExpiringTable()
        self._proven = _ExpiringTable()
        self._asked_without_edns = _ExpiringTable()
        self._lame = _ExpiringTable()  # By server, zone and group.
        self._unminimised = _ExpiringTable()  # By zone.

    def best(self, servers: list[UpstreamServer], zone: bytes, group: int) -> UpstreamServer:
        """The quickest that is not lame, with enough chance in it that near equals share the load."""
        costs = [self.cost(server, zone, group) + random.random() * _JITTER for server in servers]
        return servers[costs.index(min(costs))]

    def cost(self, server: UpstreamServer, zone: bytes, group: int) -> float:
        """At least FAILED_DELAY for a server whose last reply about the zone was bad, or never came."""
        if not self._lame.size:
            return self.delay(server, group)
        now = self._now()
        lameness: float = self._lame.get((server, zone, A), now, 0) or self._lame.get((server, zone, group), now, 0)
        return self.delay(server, group) + lameness

    def round_trip(self, server: UpstreamServer) -> float:
        seconds: float = self._round_trips.get(server, self._now(), UNKNOWN_DELAY)
        return seconds

    def delay(self, server: UpstreamServer, group: int) -> float:
        """The round trip, as silences have inflated it."""
        if not self._penalties.size:
            return self.round_trip(server)
        now = self._now()
        penalty: float = max(self._penalties.get((server, A), now, 0), self._penalties.get((server, group), now, 0))
        return penalty or self.round_trip(server)

    def style(self, server: UpstreamServer) -> QueryStyle:
        style: QueryStyle = self._styles.get(server, self._now(), USUAL_STYLE) if self._styles.size else USUAL_STYLE
        return style

    def proven_edns(self, server: UpstreamServer) -> int:
        """The most EDNS that it has lately answered over UDP."""
        level: int = self._proven.get(server, self._now(), NO_EDNS)
        return level

    def replied(self, server: UpstreamServer, group: int, took: float) -> None:
        now = self._now()
        self._round_trips.put(server, (self._round_trips.get(server, now, took) + took) / 2, now)
        if self._penalties.size:
            self._penalties.forget((server, A))
            self._penalties.forget((server, group))

    def failed(self, server: UpstreamServer, group: int) -> None:
        """No reply came. If we were asking it in a special way, that may be why."""
        now = self._now()
        if self._round_trips.get(server, now, None) is None:
            group = A
        self._penalties.put((server, group), min(max(2 * self.delay(server, group), FAILED_DELAY), LONGEST_DELAY), now)
        if group == A:
            self._styles.forget(server)

    def was_lame(self, server: UpstreamServer, zone: bytes, group: int) -> None:
        self._lame.put((server, zone, group), FAILED_DELAY, self._now())

    def answered(self, server: UpstreamServer, zone: bytes, group: int, first: QueryStyle, style: QueryStyle) -> None:
        """It gave a good reply in `style`. If that is not how we `first` asked, we ask it so from now on.

        The exception is a server that has lately answered the first style too, as then we only met a passing fault.
        """
        now = self._now()
        proven = self._proven.get(server, now, NO_EDNS)
        if self._lame.size:
            self._lame.forget((server, zone, A))
            self._lame.forget((server, zone, group))
        if style.edns == NO_EDNS:
            self._asked_without_edns.put(server, True, now)
        if not style.tcp and style.edns >= proven:
            self._proven.put(server, style.edns, now)
        if style is first:
            return
        if (style.edns < first.edns and proven < first.edns) or (style.tcp and not first.tcp and proven == NO_EDNS):
            edns = style.edns if style.edns < first.edns else self.style(server).edns
            self._styles.put(server, QueryStyle(edns, style.tcp), now)

    def restore_edns(self, server: UpstreamServer) -> bool:
        """Whether we have lately asked it without EDNS, and so without the signatures."""
        if not self._asked_without_edns.get(server, self._now(), False):
            return False
        self._styles.forget(server)
        return True

    def minimises(self, zone: bytes) -> bool:
        return not self._unminimised.get(zone, self._now(), False)

    def needs_whole_names(self, zone: bytes) -> None:
        """The root and the top-level domains see too many names to be shown them all after one bad moment."""
        if label_count(zone) > 1:
            self._unminimised.put(zone, True, self._now())
