"""The addresses of host names, as the system's resolver last gave them."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import trio

from secondaryd import log
from secondaryd.config.remotes import Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.address import is_host_name
from secondaryd.net.hosts import is_same_host
from secondaryd.peers.network import Network

MAX_NAMES = 100_000
MAX_ADDRESSES = 1024
RETRY_AFTER = 5.0
WAIT_WITH_ADDRESSES = 0.1
WAIT_AFTER_FAILURE = 0.75  # Less than any request's time-out, so that the request fails with the lookup's error.


class LookupPolicy(NamedTuple):
    """How long addresses count as fresh, and how many lookups may run. Those of one policy never wait for another's."""

    max_age: float
    at_once: int


FOR_REMOTES = LookupPolicy(30.0, 64)
FOR_NS_RECORDS = LookupPolicy(300.0, 16)


class HostAddresses(NamedTuple):
    """With an error, `hosts` are those of the last lookup that worked."""

    hosts: tuple[str, ...] = ()
    error: str | None = None


Found = Callable[[HostAddresses], None]


class _Entry(NamedTuple):
    addresses: HostAddresses = HostAddresses()
    looked_up_at: float = -math.inf


_UNKNOWN = _Entry()


class HostNames:
    """The one cache of lookups. A name's addresses keep their order, with the one that last worked in front.

    Each lookup has a task of its own, so that it is finished even if it takes longer than anybody waits.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._entries: dict[str, _Entry] = {}
        self._waiting: dict[str, dict[Hashable, Found]] = {}
        self._turns = {policy: trio.Semaphore(policy.at_once) for policy in (FOR_REMOTES, FOR_NS_RECORDS)}

    def known(self, name: str) -> HostAddresses:
        return self._entries.get(name, _UNKNOWN).addresses

    def stands_for(self, host: str, seen: str) -> bool:
        """Whether a packet from `seen` is from a remote's host, which may be a name or an address."""
        if host == seen:
            return True
        hosts = self.known(host).hosts if is_host_name(host) else (host,)
        return any(is_same_host(one, seen) for one in hosts)

    def spread(self, remotes: Iterable[Remote]) -> list[Remote]:
        """The remotes, with one for each known address in place of a host name that has any."""
        spread: list[Remote] = []
        for remote in remotes:
            if remote.address.is_named:
                spread += remote.at_each(self.known(remote.address.host).hosts) or [remote]
            else:
                spread.append(remote)
        return spread

    def find(self, name: str, asker: Hashable, found: Found, policy: LookupPolicy = FOR_REMOTES) -> None:
        """Call `found` with fresh addresses, now or later. An asker that already waits for them is called once."""
        self._find(name, asker, found, policy, policy.max_age)

    def find_again(self, name: str, asker: Hashable, found: Found) -> None:
        """As `find`, when there is a sign that the host has moved."""
        self._find(name, asker, found, FOR_REMOTES, RETRY_AFTER)

    async def addresses(self, name: str) -> HostAddresses:
        """The last result serves if a new one does not come soon. Without any, it waits for the lookup."""
        done = trio.Event()
        self.find(name, done, lambda _: done.set())
        try:
            if not done.is_set():
                with trio.move_on_after(_patience(self.known(name))):
                    await done.wait()
        finally:
            self._waiting.get(name, {}).pop(done, None)
        return self.known(name)

    def note_success(self, name: str, host: str) -> None:
        self._reorder(name, lambda one: one != host)

    def note_failure(self, name: str, host: str) -> None:
        self._reorder(name, lambda one: one == host)
        self.find_again(name, None, lambda _: None)

    def age_all(self) -> None:
        """Look each name up again when it is next used."""
        self._entries = {name: _Entry(entry.addresses) for name, entry in self._entries.items()}

    def _reorder(self, name: str, is_later: Callable[[str], bool]) -> None:
        if entry := self._entries.get(name):
            hosts = tuple(sorted(entry.addresses.hosts, key=is_later))
            self._entries[name] = _Entry(HostAddresses(hosts, entry.addresses.error), entry.looked_up_at)

    def _find(self, name: str, asker: Hashable, found: Found, policy: LookupPolicy, max_age: float) -> None:
        addresses, looked_up_at = self._entries.get(name, _UNKNOWN)
        if trio.current_time() < looked_up_at + (RETRY_AFTER if addresses.error else max_age):
            found(addresses)
            return
        if name not in self._waiting:
            trio.lowlevel.spawn_system_task(self._look_up, name, policy)
        self._waiting.setdefault(name, {})[asker] = found

    async def _look_up(self, name: str, policy: LookupPolicy) -> None:
        try:
            async with self._turns[policy]:
                addresses = await self._ask(name)
            self._entries.pop(name, None)
            if len(self._entries) >= MAX_NAMES:
                del self._entries[next(iter(self._entries))]
            self._entries[name] = _Entry(addresses, trio.current_time())
            for found in self._waiting.pop(name).values():
                found(addresses)
        except Exception:
            self._waiting.pop(name, None)
            log.bug("host lookup")

    async def _ask(self, name: str) -> HostAddresses:
        try:
            found = (await self._network.look_up(name))[:MAX_ADDRESSES]
        except SecondarydError as error:
            return HostAddresses(self.known(name).hosts, f"cannot find its address: {error}")
        kept = [host for host in self.known(name).hosts if host in found]
        return HostAddresses(tuple(dict.fromkeys([*kept, *found])))


def _patience(last: HostAddresses) -> float:
    if last.hosts:
        return WAIT_WITH_ADDRESSES
    return WAIT_AFTER_FAILURE if last.error else math.inf
