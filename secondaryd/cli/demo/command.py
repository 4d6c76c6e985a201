"""The demo's command line."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from secondaryd.cli.demo.narration import program
from secondaryd.cli.options import FOLDER
from secondaryd.errors import SecondarydError


@click.command("demo", short_help="Watch a change reach warm caches, and a graph expire on time.")
@click.option("--keep", is_flag=True, help="Leave the daemons running afterwards, until Ctrl-C.")
@click.option("--dir", "folder", type=FOLDER, help="Keep the configurations and logs in this new or empty folder.")
@click.option(
    "--zones",
    type=click.Path(path_type=Path, exists=True, file_okay=False),
    help="Instead, serve this folder's NAME.zone files through a primary and a secondary, until Ctrl-C.",
)
def command(keep: bool, folder: Path | None, zones: Path | None) -> None:
    """Start seven real daemons on loopback, change a record with a day's TTL, then stop the primary.

    It takes about half a minute, needs no privileges, and leaves nothing behind.
    """
    from secondaryd.cli.demo import pair
    from secondaryd.cli.demo.cluster import Cluster
    from secondaryd.cli.demo.tour import Tour
    from secondaryd.wire.build import COMPILED

    with _working_folder(folder) as root, Cluster(root) as cluster:
        if zones:
            pair.serve(cluster, zones)
            return cluster.wait_for_interrupt()
        if not COMPILED:
            click.echo("This build is uncompiled, so it is slower than it could be.")
        tour = Tour(cluster)
        tour.start()
        tour.warm_the_caches()
        tour.change_the_zone()
        tour.stop_a_bad_push()
        tour.roll_back()
        tour.stop_the_primary()
        if keep:
            tour.print_next_steps()
            return cluster.wait_for_interrupt()
        return click.echo(f"\nTo explore, and to copy the configurations: {program()} demo --keep --dir demo")


@contextmanager
def _working_folder(folder: Path | None) -> Iterator[Path]:
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="secondaryd-demo-") as temporary:
            yield Path(temporary)
        return
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise SecondarydError(f"{folder} is not empty; the demo overwrites nothing")
    yield folder.absolute()
