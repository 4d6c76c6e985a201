"""The [http] table."""

from typing import Literal

from secondaryd.config.setting import Section, section, setting
from secondaryd.config.values import Choice, Flag, Integer, Listen, ListOf, Text
from secondaryd.net.address import Endpoint


@section
class Http(Section):
    """The HTTP listener serves the status page, the JSON API, health checks and metrics.

    It is read-only, and it is off unless this table is present.
    """

    listen: tuple[Endpoint, ...] = setting(
        Listen(8053, ("tcp",)), "The addresses on which to serve HTTP.", (Endpoint("127.0.0.1", 8053),)
    )
    hosts: tuple[str, ...] = setting(
        ListOf(Text()),
        "The host names by which the listener may be addressed. IP addresses and `localhost` always work.",
        (),
    )
    max_connections: int = setting(Integer(1, 10_000), "How many connections may be open at once.", 64)
    zone_query_metrics: bool = setting(Flag(), "Whether to add each zone's count of queries to the metrics.", False)
    zone_metrics: Literal["auto", "all", "trouble"] = setting(
        Choice("auto", "all", "trouble"),
        'Which zones have metrics of their own: all, or only the 1,000 most urgent of those in trouble. "auto" means '
        '"all".',
        "auto",
    )
    show_private_records: bool = setting(
        Flag(),
        "Whether the status page shows the records of a zone that has `allow_query`, "
        "or that not everybody may transfer.",
        False,
    )
