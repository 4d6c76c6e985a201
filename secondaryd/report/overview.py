"""What the status page asks about any number of zones, and what it is told. The reply does not grow with them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from secondaryd.report.health import Health
from secondaryd.status import Status, ZoneState, ZoneStatus

Order = Literal["urgency", "name", "serial", "expiry", "records", "queries"]
TROUBLE = "trouble"


class ZoneQuery(NamedTuple):
    """An empty filter lets every zone through. `state` may also be TROUBLE, and `cause` is the `ident` of one."""

    search: str = ""
    state: str = ""
    role: str = ""
    cause: str = ""
    order: Order = "urgency"
    descending: bool = False
    start: int = 0
    most: int = 50


@dataclass
class Cause:
    """The zones that are in trouble for one reason. `first_expiry` is the least time left among those still served."""

    ident: str
    text: str
    example: ZoneStatus
    health: Health = Health.OK
    states: Counter[ZoneState] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)
    first_expiry: float | None = None


@dataclass
class Census:
    """All zones, counted. `causes` has the worst first, and `failing` counts zones by a failing primary's address."""

    health: Health = Health.OK
    states: Counter[ZoneState] = field(default_factory=Counter)
    records: int = 0
    causes: list[Cause] = field(default_factory=list)
    failing: Counter[str] = field(default_factory=Counter)


class Overview(NamedTuple):
    """`status` lists only the zones that were asked for, out of the `matching` that pass the filters."""

    status: Status
    census: Census
    matching: int
