"""`secondaryd run`."""

from pathlib import Path

import click

from secondaryd.cli.locate import DEFAULT_STATE_DIR, config_using, needed_config, usual_config
from secondaryd.cli.options import FILE, FOLDER, config_option
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import printable

SPARE_STATE_DIR = Path("state-zone")


@click.command("run", short_help="Run the server in the foreground.")
@config_option
@click.option("--zone", "zones", multiple=True, help="Follow this zone, with no configuration file. May be repeated.")
@click.option("--primary", "primaries", metavar="ADDRESS", multiple=True, help="Its primary. May be repeated.")
@click.option("--listen", metavar="ADDRESS", multiple=True, help="With --zone. Default: port 5300 on loopback.")
@click.option("--key-file", type=FILE, help="With --zone: the primaries' TSIG key, in BIND's format.")
@click.option("--http", metavar="ADDRESS", multiple=True, help="With --zone: serve the status page and metrics here.")
@click.option("--state-dir", type=FOLDER, help=f"With --zone. Default: ./{DEFAULT_STATE_DIR}.")
def command(
    config_path: Path | None,
    zones: tuple[str, ...],
    primaries: tuple[str, ...],
    listen: tuple[str, ...],
    key_file: Path | None,
    http: tuple[str, ...],
    state_dir: Path | None,
) -> int:
    """Run the server in the foreground, logging to standard error. SIGHUP reloads, and SIGTERM or Ctrl-C stops it."""
    from secondaryd.config.load import load, without_file

    if not zones and (primaries or listen or state_dir):
        raise click.UsageError("--primary, --listen and --state-dir go with --zone; otherwise set them in the file")
    if not zones and (key_file or http):
        raise click.UsageError("--key-file and --http go with --zone; otherwise set them in the file")
    if zones and config_path:
        raise click.UsageError("give --zone or --config, not both")
    if zones and not primaries:
        raise click.UsageError("--zone needs --primary ADDRESS")

    from secondaryd.daemon.main import run

    if zones:
        return run(lambda: without_file(zones, primaries, listen, _own_state_dir(state_dir), key_file, http))
    return run(lambda: load(needed_config(config_path)))


def _own_state_dir(given: Path | None) -> Path:
    """A daemon drops the stored zones that it is not told of, so it must stay out of a configuration's state."""
    wanted = given or DEFAULT_STATE_DIR
    if not (owner := config_using(wanted)):
        if not given and (usual := usual_config()):
            click.echo(printable(f"other commands go by {usual}, so give them --state-dir {wanted}"), err=True)
        return wanted
    if given or config_using(SPARE_STATE_DIR):
        raise SecondarydError(
            f"{wanted} is the state folder of {owner}; give --state-dir another, or add the zone there"
        )
    click.echo(
        printable(f"./{wanted} belongs to {owner}, so give other commands --state-dir {SPARE_STATE_DIR}"), err=True
    )
    return SPARE_STATE_DIR
