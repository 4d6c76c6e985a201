"""The servers that may be asked about one zone: in which order, in what style, and for how long."""

from collections.abc import Collection

from secondaryd.net.exchange import ExchangeError, Silence
from secondaryd.resolver.machine import Search
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.addresses import ServerAddresses
from secondaryd.resolver.upstream.client import LAST_WAIT, LONGEST_WAIT, SHORTEST_WAIT
from secondaryd.resolver.upstream.fallback import (
    MAX_TRIES,
    PLAIN_EDNS,
    USUAL_STYLE,
    QueryStyle,
    after_bad_reply,
    after_silence,
)
from secondaryd.resolver.upstream.servers import FAILED_DELAY, ServerHistory
from secondaryd.wire.constants import AAAA, A
from secondaryd.wire.message import Message

FINAL_WAIT = 1.0
_PLAIN = QueryStyle(PLAIN_EDNS)


class Candidates:
    """Known addresses come first, then those that must be looked up, then the servers that deserve another try.

    `edns` is the most EDNS that the queries need. `heard` is whether any server has sent a bad reply, rather than none.
    `group` is that of the type that is being asked for.
    """

    def __init__(
        self,
        history: ServerHistory,
        zone: bytes,
        edns: int,
        servers: Collection[UpstreamServer],
        addresses: ServerAddresses | None,
        avoid: Collection[UpstreamServer],
    ) -> None:
        self.zone = zone
        self.last_fault = "none has a usable address"
        self.heard = False
        self.group = A
        self._silent_family = 0
        self._history = history
        self._edns = edns
        self._addresses = addresses
        self._known = set(avoid)
        self._untried: list[UpstreamServer] = []
        self._replied: list[UpstreamServer] = []
        self._again: list[UpstreamServer] = []
        self._tries: dict[UpstreamServer, int] = {}
        self._first_styles: dict[UpstreamServer, QueryStyle] = {}
        self._styles: dict[UpstreamServer, QueryStyle] = {}
        self._reserve: Collection[UpstreamServer] = ()
        self._add(servers)

    def keep_in_reserve(self, servers: Collection[UpstreamServer]) -> None:
        """These join the others once any of those has failed, now or lately."""
        self._reserve = servers

    def needs_lookup(self) -> bool:
        """Looking up another name is likely to be quicker than asking a server that has failed lately."""
        addresses = self._addresses
        if addresses is None or not addresses.unknown:
            return False
        if not self._untried or self._needs_other_family(addresses):
            return True
        costs = [self._history.cost(server, self.zone, self.group) for server in self._untried]
        return min(costs) >= FAILED_DELAY and not addresses.next_is_slow()

    def look_up(self) -> Search | None:
        """Begin to look up the next name, if that is allowed. Pass the search to `looked_up` when it has ended."""
        assert self._addresses is not None
        self._silent_family = 0
        return self._addresses.look_up_next()

    def looked_up(self, search: Search) -> None:
        """Raises Failure only if the question has run out of an allowance."""
        assert self._addresses is not None
        self._add(self._addresses.found_by(search))

    def take(self, retry: bool) -> UpstreamServer | None:
        """Only with `retry` is a server that has failed asked again."""
        if self._reserve and self._has_failures():
            self._add(self._reserve)
        pool = self._untried if self._untried or not retry else self._due_for_retry()
        if not pool:
            return None
        server = pool[0] if len(pool) == 1 else self._history.best(pool, self.zone, self.group)
        pool.remove(server)
        if server not in self._styles:
            style = self._history.style(server)
            if style.edns > self._edns:
                style = _PLAIN if style is USUAL_STYLE else style._replace(edns=self._edns)
            self._first_styles[server] = self._styles[server] = style
        return server

    def style(self, server: UpstreamServer) -> QueryStyle:
        return self._styles[server]

    def timeout(self, server: UpstreamServer, needed: bool, recursive: bool) -> float:
        """The last server left to try gets longer, if an answer is still `needed`.

        The last tries are short, to leave time for asking the parent whether the zone has moved.
        """
        tries = self._tries.get(server, 0)
        if tries == MAX_TRIES - 1:
            return FINAL_WAIT
        if tries == MAX_TRIES - 2 and not recursive:
            return LAST_WAIT
        if tries and not recursive and [other for other in self._again if self._tries.get(other) == tries]:
            tries, needed = 0, False  # Only the last of a round waits long, or the later rounds would never come.
        is_last = needed and not self._untried and not self.needs_lookup()
        least = LAST_WAIT if is_last or server.tls or self._styles[server].tcp else SHORTEST_WAIT
        delay = self._history.delay(server, self.group) if is_last or tries else self._history.round_trip(server)
        return min(max(3 * delay, least), LONGEST_WAIT)

    def answered(self, server: UpstreamServer, style: QueryStyle) -> None:
        self._history.answered(server, self.zone, self.group, self._first_styles[server], style)
        self._replied.append(server)
        self._styles[server] = style

    def gave_no_reply(self, server: UpstreamServer, error: ExchangeError) -> None:
        """A refusal is final, unless it was our own idea to use TCP."""
        self.last_fault = f"{server}: {error}"
        self._silent_family = _family(server)
        style = self._styles[server]
        if isinstance(error, Silence) or style.tcp:
            self._retry(server, after_silence(style, self._count(server), self._history.proven_edns(server)))

    def was_lame(self, server: UpstreamServer, style: QueryStyle, reply: Message, fault: str) -> None:
        self.last_fault, self.heard = f"{server}: {fault}", True
        self._history.was_lame(server, self.zone, self.group)
        self._replied.append(server)
        self._retry(server, after_bad_reply(style, self._count(server), self._history.proven_edns(server), reply))

    def next_question(self) -> None:
        """Every server that replied is as good as new, since its trouble may have been with the last name alone."""
        for server in dict.fromkeys(self._replied):
            if server in self._again:
                self._again.remove(server)
                self._styles[server] = self._first_styles[server]
            self._tries.pop(server, None)
            self._untried.append(server)
        self._replied.clear()

    def _needs_other_family(self, addresses: ServerAddresses) -> bool:
        """A whole family of addresses may be out of reach, so after a failure we want one of the other."""
        if not self._silent_family or addresses.next_is_slow() or addresses.unknown[0][1] == self._silent_family:
            return False
        return {_family(server) for server in self._untried} == {self._silent_family}

    def _due_for_retry(self) -> list[UpstreamServer]:
        """Once two servers have failed twice, one goes through its remaining fallbacks ahead of the others.

        They may all be behind one firewall, and whole rounds of many servers would use up the question's time.
        """
        repeated = [server for server, tries in self._tries.items() if tries > 1]
        if len(repeated) > 1 and set(repeated).issubset(self._again):
            return [max(repeated, key=self._tries.__getitem__)]
        return self._again

    def _has_failures(self) -> bool:
        costs = [self._history.cost(server, self.zone, self.group) for server in self._known]
        return max(costs, default=FAILED_DELAY) >= FAILED_DELAY

    def _count(self, server: UpstreamServer) -> int:
        self._tries[server] = self._tries.get(server, 0) + 1
        return self._tries[server]

    def _retry(self, server: UpstreamServer, style: QueryStyle | None) -> None:
        if style is not None:
            self._styles[server] = style
            self._again.append(server)

    def _add(self, servers: Collection[UpstreamServer]) -> None:
        for server in servers:
            if server not in self._known:
                self._known.add(server)
                self._untried.append(server)


def _family(server: UpstreamServer) -> int:
    """The type of record that has its address."""
    return AAAA if ":" in server.host else A
