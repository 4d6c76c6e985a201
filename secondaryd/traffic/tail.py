"""The queries that wait for one `secondaryd tail` to read them."""

from collections.abc import Callable

from secondaryd.net.hosts import unpack_ip
from secondaryd.status import SeenQueries, SeenQuery
from secondaryd.traffic.observed import Observed
from secondaryd.wire.constants import HEADER_SIZE, TC
from secondaryd.wire.name import is_within, name_end

MAX_WAITING = 1000


class QueryTail:
    """With `zone`, it keeps only the questions at or below that name. `lost` counts what never reached main."""

    def __init__(self, zone: bytes | None, lost: Callable[[], int]) -> None:
        self._zone, self._lost = zone, lost
        self._waiting: list[SeenQuery] = []
        self._skipped, self._lost_before = 0, lost()

    def add(self, batch: list[Observed]) -> None:
        for seen in batch:
            query, response = seen.query, seen.response
            end = name_end(query, HEADER_SIZE, len(query) - 4) if query[4:6] == b"\0\1" else -1
            name = query[HEADER_SIZE:end] if end > 0 else None
            if self._zone and not (name and is_within(name, self._zone)):
                continue
            if len(self._waiting) >= MAX_WAITING:
                self._skipped += 1
                continue
            self._waiting.append(
                SeenQuery(
                    time=seen.time,
                    client=unpack_ip(seen.client),
                    transport=seen.transport,
                    opcode=int.from_bytes(query[2:3]) >> 3 & 15,
                    name=name,
                    rtype=int.from_bytes(query[end : end + 2]) if name else 0,
                    rcode=int.from_bytes(response[3:4]) & 15 if response else None,
                    size=len(response),
                    truncated=bool(int.from_bytes(response[2:4]) & TC),
                    is_for_resolver=seen.is_for_resolver,
                )
            )

    def take(self) -> SeenQueries:
        lost = self._lost()
        taken = SeenQueries(queries=self._waiting, skipped=self._skipped + lost - self._lost_before)
        self._waiting, self._skipped, self._lost_before = [], 0, lost
        return taken
