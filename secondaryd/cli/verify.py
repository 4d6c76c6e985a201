"""`secondaryd verify`."""

from pathlib import Path

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.client import ControlClient, NotRunning
from secondaryd.control.commands import VerifyZones
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import plural, printable, short_name
from secondaryd.status import Verification
from secondaryd.wire.text import name_to_text


@click.command("verify", short_help="Check the stored zones for damage.")
@click.argument("zone", type=ZONE, required=False)
@finds_daemon
def command(daemon: ControlClient, zone: bytes | None) -> int:
    """Reread ZONE, or every zone, and compare it with its digest. The exit code is 1 if there is damage.

    It needs no daemon. One that is running fetches a damaged zone again.
    """
    with waiting("verifying"):
        try:
            result = daemon.call(VerifyZones(zone))
            sequel = "; the daemon is repairing that"
        except NotRunning:
            result = _verify_offline(daemon.state_dir, zone)
            sequel = "; the daemon repairs that when it starts"
    for name, cause in result.damaged.items():
        click.echo(printable(f"{short_name(name)}: {cause}"), err=True)
    outcome = f"{len(result.damaged):,} damaged{sequel}" if result.damaged else "no damage"
    click.echo(f"{plural(result.zones, 'zone')}: {outcome}")
    return 1 if result.damaged else 0


def _verify_offline(folder: Path, zone: bytes | None) -> Verification:
    from secondaryd.store import offline
    from secondaryd.store.lmdb.database import FORMAT
    from secondaryd.store.scrub import Scrub

    with offline.reading(folder) as database, database.read() as txn:
        if database.format < FORMAT:
            raise SecondarydError("the store is from an earlier release, and has no digests until the daemon has run")
        if zone and txn.zones.get(zone) is None:
            raise SecondarydError(f"there is no zone {name_to_text(zone)}")
        count = 1 if zone else sum(1 for _ in txn.zones.items())
    damaged = {name_to_text(origin): str(damage) for origin, damage in Scrub(folder, zone).findings()}
    return Verification(zones=count, damaged=damaged)
