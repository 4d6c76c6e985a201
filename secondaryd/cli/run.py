"""`secondaryd run`."""

from pathlib import Path

import click

from secondaryd.cli.locate import DEFAULT_STATE_DIR, needed_config
from secondaryd.cli.options import FOLDER, config_option


@click.command("run", short_help="Run the server in the foreground.")
@config_option
@click.option("--zone", help="Follow this one zone, with no configuration file.")
@click.option("--primary", "primaries", metavar="ADDRESS", multiple=True, help="Its primary. May be repeated.")
@click.option("--listen", metavar="ADDRESS", multiple=True, help="With --zone. Default: port 5300 on loopback.")
@click.option("--state-dir", type=FOLDER, help=f"With --zone. Default: ./{DEFAULT_STATE_DIR}.")
def command(
    config_path: Path | None,
    zone: str | None,
    primaries: tuple[str, ...],
    listen: tuple[str, ...],
    state_dir: Path | None,
) -> int:
    """Run the server in the foreground, logging to standard error. SIGHUP reloads, and SIGTERM or Ctrl-C stops it."""
    from secondaryd.config.load import load, single_zone

    if zone is None and (primaries or listen or state_dir):
        raise click.UsageError("--primary, --listen and --state-dir go with --zone; otherwise set them in the file")
    if zone is not None and config_path:
        raise click.UsageError("give --zone or --config, not both")
    if zone is not None and not primaries:
        raise click.UsageError("--zone needs --primary ADDRESS")
    if zone is None:
        config = load(needed_config(config_path))
    else:
        config = single_zone(zone, primaries, listen, state_dir or DEFAULT_STATE_DIR)

    from secondaryd.daemon.main import run

    return run(config)
