"""The [http] table."""

from secondaryd.config.setting import Section, section, setting
from secondaryd.config.values import Flag, Integer, Listen, ListOf, Text
from secondaryd.net.address import Endpoint


@section
class Http(Section):
    """The read-only status page, JSON API, health checks and metrics. They are off without this table."""

    listen: tuple[Endpoint, ...] = setting(Listen(8053), "Where to serve them.", (Endpoint("127.0.0.1", 8053),))
    hosts: tuple[str, ...] = setting(ListOf(Text()), "Host names that requests may use, besides addresses.", ())
    max_connections: int = setting(Integer(1, 10_000), "Open connections.", 64)
    zone_query_metrics: bool = setting(Flag(), "Add each zone's count of queries to the metrics.", False)
