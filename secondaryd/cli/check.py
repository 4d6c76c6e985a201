"""`secondaryd check`."""

from pathlib import Path

import click

from secondaryd.cli.locate import needed_config
from secondaryd.cli.options import FILE, ZONE, config_option
from secondaryd.cli.terminal import waiting
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import plural, printable
from secondaryd.wire.text import name_to_text


@click.command("check", short_help="Check the configuration and the zone files.")
@config_option
@click.option(
    "--zone", type=(ZONE, FILE), metavar="NAME FILE", help="Check just this zone file. With --config, by its settings."
)
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
def command(config_path: Path | None, zone: tuple[bytes, Path] | None, strict: bool) -> int:
    """Check the configuration, the files that it names, and the stored copies of secondary zones.

    Nothing is changed or sent, and the daemon need not be running. The exit code is 1 if there is a problem.
    """
    from secondaryd.cli.inspection import Inspection
    from secondaryd.config.load import load
    from secondaryd.config.schema import Zone

    inspection = Inspection()
    with waiting("checking"):
        if zone:
            settings = load(config_path).zones.get(zone[0]) if config_path else Zone()
            if settings is None:
                raise SecondarydError(f"{config_path} has no zone {name_to_text(zone[0])}")
            subject, content = zone[1], plural(len(inspection.zone_file(*zone, settings)), "record")
        else:
            subject = needed_config(config_path)
            config = load(subject, needs_zone_files=True)
            inspection.configuration(config, subject)
            content = plural(len(config.zones), "zone") + " and a resolver" * bool(config.resolver)
    for line in (*inspection.errors, *inspection.warnings):
        click.echo(printable(line), err=True)
    if inspection.errors or (strict and inspection.warnings):
        return 1
    content += f", {plural(len(inspection.warnings), 'warning')}" * bool(inspection.warnings)
    click.echo(printable(f"{subject}: ok, {content}"))
    return 0
