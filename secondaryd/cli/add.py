"""`secondaryd add` and `secondaryd remove`."""

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.readable import short_name
from secondaryd.wire.text import name_to_text


def _check_text(_: click.Context, option: click.Parameter, value: tuple[str, ...] | str | None) -> object:
    texts = [value] if isinstance(value, str) else value or ()
    if len(texts) > 100 or not all(0 < len(text) <= 255 and text.isprintable() for text in texts):
        raise click.BadParameter("it is empty, too long or not printable", param=option)
    return value


@click.command(short_help="Follow one more zone, without editing the configuration.")
@click.argument("zone", type=ZONE)
@click.option(
    "--primary",
    "primaries",
    metavar="ADDRESS",
    multiple=True,
    callback=_check_text,
    help="An address, or a name in [remotes]. May be repeated.",
)
@click.option("--template", metavar="NAME", callback=_check_text, help="The template that gives its other settings.")
@finds_daemon
def add(daemon: ControlClient, zone: bytes, primaries: tuple[str, ...], template: str | None) -> None:
    """Add ZONE as a secondary zone. It stays across reloads and restarts, until `secondaryd remove`.

    This returns before the first transfer. `secondaryd refresh ZONE` waits for that.
    """
    if not (primaries or template):
        raise click.UsageError("give --primary, --template or both")
    is_new = daemon.add(zone, primaries, template)
    click.echo(f"{short_name(name_to_text(zone))}: {'added' if is_new else 'already added'}")


@click.command(short_help="Stop serving a zone that was added.")
@click.argument("zone", type=ZONE)
@finds_daemon
def remove(daemon: ControlClient, zone: bytes) -> None:
    """Remove a ZONE that `secondaryd add` added. Its data is kept for server.keep_removed."""
    catalog = daemon.remove(zone)
    rest = f", but still served as a member of {short_name(name_to_text(catalog))}" if catalog else ""
    click.echo(f"{short_name(name_to_text(zone))}: removed{rest}")
