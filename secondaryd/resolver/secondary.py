"""What the resolver may know of the authoritative server beside it. The daemon provides it; nothing here can write."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from secondaryd.net.batch import Route
from secondaryd.net.client import Client


class Asker(NamedTuple):
    """Whoever a question is for, with the TSIG key that it was signed with."""

    client: Client
    key_name: bytes | None = None


OURSELVES = Asker(Client("127.0.0.1"))


class ZoneSource(Protocol):
    """The zones that the daemon serves."""

    def catch_up(self) -> int:
        """Move to what is served now. The number changes whenever that may have."""

    def release(self) -> None:
        """Hold no view of the store until the next `catch_up`, since an old one keeps freed pages from use."""

    def origin_of(self, name: bytes) -> bytes | None:
        """The closest zone around a name, whether or not it can answer."""

    def answer(self, query: bytes, asker: Asker) -> bytes:
        """The response that the asker would get from the daemon's own listeners over TCP."""


class TrafficTap(Protocol):
    """Takes copies of queries and responses. Each `label` says how those since the last one came."""

    def note(self, query: bytes, response: bytes) -> None: ...
    def label(self, transport: str, client: bytes, route: Route, local: tuple[Any, ...]) -> None: ...
    def flush(self) -> None: ...


class Secondary(NamedTuple):
    """The first item of `tapping` says whether anybody wants copies of the traffic."""

    open_zones: Callable[[], ZoneSource]
    tap: TrafficTap
    tapping: memoryview
