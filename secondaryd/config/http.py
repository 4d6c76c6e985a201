"""The [http] table."""

from ipaddress import ip_address
from pathlib import Path
from typing import Literal

from secondaryd.config.setting import GivenNames, Location, Section, section, setting
from secondaryd.config.values import Choice, File, Flag, Integer, Listen, ListOf, Text
from secondaryd.net.address import Endpoint


@section
class Http(Section):
    """The HTTP listener serves the status page, the JSON API, health checks and metrics.

    It is off unless this table is present, and read-only unless it has a `token_file`.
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
    token_file: Path | None = setting(
        File(),
        "A file of bearer tokens, one on each line, that turns on the "
        "[routes that change things](api.md#commands-over-http). Off loopback it needs `tls_cert`.",
        None,
    )
    tls_cert: Path | None = setting(
        File(), "A certificate chain in PEM. With it, the listener speaks only HTTPS.", None
    )
    tls_key: Path | None = setting(File(), "The private key of `tls_cert`.", None)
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

    def validate(self, location: Location, given: GivenNames) -> "Http":
        location.together(given, "tls_cert", "tls_key")
        if self.token_file:
            location.state.secret_files[self.token_file] = None
        exposed = [address for address in self.listen if not ip_address(address.host).is_loopback]
        if exposed and "token_file" in given and "tls_cert" not in given:
            location.report(f'tokens would reach {exposed[0]} unencrypted; give "tls_cert" and "tls_key"', "token_file")
        return self
