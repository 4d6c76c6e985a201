"""What the commands about a zone's versions share."""

import click

from secondaryd.cli.options import ZONE
from secondaryd.report.advice import for_shell
from secondaryd.report.readable import short_name, span
from secondaryd.status import ZoneStatus
from secondaryd.wire.text import name_to_text

SERIAL = click.IntRange(0, 0xFFFFFFFF)


zone_parameter = click.argument("zone", type=ZONE)


signatures_option = click.option("--signatures", is_flag=True, help="Show RRSIG records too, not only their number.")


def shown_name(zone: bytes) -> str:
    return short_name(name_to_text(zone))


def zone_argument(zone: bytes) -> str:
    return for_shell(name_to_text(zone))


def expiry_note(status: ZoneStatus) -> str:
    if status.state == "expired":
        return "; it has expired, and is not answered"
    if status.expires_in is None:
        return ""
    return f"; unless a primary still has that serial, it expires in {span(status.expires_in)}"
