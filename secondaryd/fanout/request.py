"""A flush that the operator asks for, and what came of it, as they cross the control socket."""

from typing import Literal

from msgspec import Struct

# planned: a dry run. partial: the cache confirmed, but may have dropped less than was asked.
Result = Literal["confirmed", "partial", "unsupported", "failed", "planned"]
Width = Literal["rrset", "name", "subtree"]


def width_of(rtype: str | None, subtree: bool) -> Width:
    return "subtree" if subtree else "rrset" if rtype else "name"


class FlushRequest(Struct, frozen=True):
    """Without `caches`, it goes to those of the zone that holds the name. Only the scope "rrset" needs a type."""

    name: str
    type: str | None = None
    scope: Width = "name"
    caches: tuple[str, ...] = ()
    dry_run: bool = False


class Outcome(Struct, frozen=True):
    """`messages` are what was or would be sent, in the words of the cache's protocol."""

    cache: str
    result: Result
    detail: str = ""
    messages: tuple[str, ...] = ()
    seconds: float = 0.0
