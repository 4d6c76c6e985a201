"""`secondaryd flush`."""

from pathlib import Path
from typing import Any

import click
import msgspec

from secondaryd.cli.locate import DaemonClient, default_config
from secondaryd.cli.options import FILE, finds_daemon
from secondaryd.cli.terminal import table, waiting
from secondaryd.config.caches import PROTOCOLS
from secondaryd.control.client import Refused
from secondaryd.control.commands import ExpireName, FlushName
from secondaryd.control.protocol import NOT_UNDERSTOOD
from secondaryd.fanout.request import FlushRequest, Outcome, width_of
from secondaryd.report.readable import printable


@click.command("flush", short_help="Make caches forget a name now.")
@click.argument("name")
@click.argument("rtype", metavar="[TYPE]", required=False)
@click.option("--subtree", is_flag=True, help="Also every name below NAME.")
@click.option("--cache", "caches", multiple=True, metavar="NAME", help="This cache, not the zone's. May be repeated.")
@click.option(
    "--to", multiple=True, metavar="ADDRESS", help="Bypass the daemon: an address, or a cache's name. May be repeated."
)
@click.option("--protocol", type=click.Choice(PROTOCOLS), help="What the addresses speak.  [default: expire]")
@click.option("--key", metavar="NAME", help="The key for the addresses, from the configuration or from --key-file.")
@click.option("--key-file", type=FILE, help="A file from tsig-keygen, or one with the secret of --key in base64.")
@click.option("--dry-run", is_flag=True, help="Show the messages and send nothing.")
@click.option(
    "--between", nargs=2, type=FILE, metavar="OLD NEW", help="Show what a change between two files of zone NAME sends."
)
@click.option("--json", "as_json", is_flag=True, help="Print the outcomes as JSON.")
@finds_daemon
def command(
    daemon: DaemonClient,
    name: str,
    rtype: str | None,
    subtree: bool,
    caches: tuple[str, ...],
    dry_run: bool,
    between: tuple[Path, Path] | None,
    as_json: bool,
    **targets: Any,
) -> None:
    """Have caches drop NAME's records of TYPE, or of every type. Exits 1 unless each confirms in full.

    It goes through the daemon to the caches of the zone that holds NAME, and to its own resolver. It is sent once
    and is not queued.
    """
    _check(bool(between), bool(rtype or subtree), bool(caches), targets)
    if daemon.is_remote and (between or targets["to"]):
        raise click.UsageError("--server names a daemon, which --to and --between do without")
    request = FlushRequest(name, rtype, width_of(rtype, subtree), caches, dry_run)
    with waiting("comparing" if between else "flushing"):
        if between or targets["to"]:
            from secondaryd.cli.flush.direct import Targets, send
            from secondaryd.cli.flush.preview import preview

            chosen = Targets(daemon.config_path or default_config(), **targets)
            outcomes = preview(name, *between, chosen) if between else send(request, chosen)
        else:
            outcomes = _through(daemon, request)
    click.echo(msgspec.json.format(msgspec.json.encode(outcomes)) if as_json else "\n".join(_to_text(outcomes)))
    if any(outcome.result not in ("confirmed", "planned") for outcome in outcomes):
        raise click.exceptions.Exit(1)


def _through(daemon: DaemonClient, request: FlushRequest) -> list[Outcome]:
    """A daemon of an earlier release knows the command only by its former name."""
    try:
        return daemon.call(FlushName(request))
    except Refused as refusal:
        if not str(refusal).startswith(NOT_UNDERSTOOD):
            raise
    return daemon.call(ExpireName(request))


def _check(previews: bool, has_scope: bool, has_caches: bool, targets: dict[str, Any]) -> None:
    if previews and has_scope:
        raise click.UsageError("--between takes only the zone's name")
    if has_caches and (previews or targets["to"]):
        raise click.UsageError("--cache goes through the daemon; without it, name the cache with --to")
    if (previews or targets["to"]) and click.get_current_context().params["state_dir"]:
        raise click.UsageError("--state-dir names a daemon, which --to and --between do without")
    if previews and not targets["to"] and (targets["key"] or targets["key_file"]):
        raise click.UsageError("--key and --key-file need --to")
    if not previews and not targets["to"] and any(targets.values()):
        raise click.UsageError("--protocol, --key and --key-file need --to")


def _to_text(outcomes: list[Outcome]) -> list[str]:
    if outcomes[0].result != "planned":
        return table(
            [(each.cache, each.result, each.detail or f"in {each.seconds * 1000:.0f} ms") for each in outcomes]
        )
    lines = []
    for outcome in outcomes:
        lines.append(printable(outcome.cache) + ":")
        lines += [f"  {printable(message)}" for message in outcome.messages or ["nothing to send"]]
    return lines
