"""Encodes the list of all zones a little at a time. At one go, 300,000 would stop the loop for a second."""

from collections.abc import Callable

from msgspec import Raw
from msgspec.structs import asdict

from secondaryd.runtime.pace import Pace, chunks
from secondaryd.status import Status, ZoneStatus

Encode = Callable[[object], bytes]


async def encoded_zones(zones: list[ZoneStatus], encode: Encode) -> list[Raw]:
    encoded, pace = list[Raw](), Pace()
    for chunk in chunks(zones):
        encoded += map(Raw, map(encode, chunk))
        await pace.rest()
    return encoded


async def with_encoded_zones(status: Status, encode: Encode) -> dict[str, object]:
    """`encode` gives the same for the result as for `status`, but at once."""
    return asdict(status) | {"zones": await encoded_zones(status.zones, encode)}
