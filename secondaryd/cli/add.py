"""`secondaryd add`."""

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AddZone
from secondaryd.report.readable import short_name
from secondaryd.wire.text import name_to_text


def _check_text(_: click.Context, option: click.Parameter, value: tuple[str, ...] | str | None) -> object:
    texts = [value] if isinstance(value, str) else value or ()
    if len(texts) > 100 or not all(0 < len(text) <= 255 and text.isprintable() for text in texts):
        raise click.BadParameter("it is empty, too long or not printable", param=option)
    return value


@click.command("add", short_help="Follow one more zone, without editing the configuration.")
@click.argument("zone", type=ZONE)
@click.option(
    "--primary",
    "primaries",
    metavar="ADDRESS",
    multiple=True,
    callback=_check_text,
    help="An address, a host name, or a name in [remotes]. May be repeated.",
)
@click.option("--template", metavar="NAME", callback=_check_text, help="The template that gives its other settings.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes, primaries: tuple[str, ...], template: str | None) -> None:
    """Add ZONE as a secondary zone. It stays across reloads and restarts, until `secondaryd remove`.

    This returns before the first transfer. `secondaryd refresh ZONE` waits for that.
    """
    if not (primaries or template):
        raise click.UsageError("give --primary, --template or both")
    is_new = daemon.call(AddZone(zone, primaries, template))
    click.echo(f"{short_name(name_to_text(zone))}: {'added' if is_new else 'already added'}")
