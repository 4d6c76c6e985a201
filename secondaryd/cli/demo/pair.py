"""Serve a folder of zone files through a primary and a secondary."""

import shlex
from pathlib import Path

import click

from secondaryd.cli.demo.cluster import HOST, Cluster
from secondaryd.cli.demo.narration import program, say
from secondaryd.cli.status import overview
from secondaryd.cli.terminal import waiting
from secondaryd.config.problems import quoted
from secondaryd.errors import SecondarydError

_PRIMARY, _SECONDARY, _PAGE = f"{HOST}:5310", f"{HOST}:5300", f"{HOST}:8053"


def _configs(files: list[Path]) -> dict[str, str]:
    primary = f'[server]\nlisten = ["{_PRIMARY}"]\nstate_dir = "state/primary"\n'
    secondary = f'[server]\nlisten = ["{_SECONDARY}"]\nstate_dir = "state/secondary"\n\n[http]\nlisten = ["{_PAGE}"]\n'
    for path in files:
        heading = f'\n[zones.{quoted(path.stem)}]\nallow_transfer = ["{HOST}"]\n'
        primary += f'{heading}file = {quoted(str(path.absolute()))}\nnotify = ["{_SECONDARY}"]\n'
        secondary += f'{heading}primaries = ["{_PRIMARY}"]\n'
    return {"primary": primary, "secondary": secondary}


def serve(cluster: Cluster, folder: Path) -> None:
    files = sorted(folder.glob("*.zone"))
    if not files:
        raise SecondarydError(f"{folder} has no zone files; name each after its zone, as in example.com.zone")
    cluster.write_configs(_configs(files))
    with waiting("starting a primary and a secondary"):
        for name in "primary", "secondary":
            cluster.start_serving(name)
    click.echo("\n".join(overview(cluster.client("secondary").status(), everything=False)))
    server, primary = cluster.address("secondary"), shlex.quote(str(cluster.config("primary")))
    zone = min((path.stem for path in files), key=len)
    click.echo(f"\nThat is the secondary. It follows a primary on {cluster.address('primary')}. Try:\n")
    say(f"dig @{server.host} -p {server.port} {shlex.quote(zone)} SOA +expire")
    say(f"{program()} status --config {shlex.quote(str(cluster.config('secondary')))}")
    say(f"{program()} reload --config {primary}    # after you edit a zone and raise its serial")
    click.echo(f"\nThe status page is at http://{cluster.address('secondary', 'http')}/. Ctrl-C stops both.")
