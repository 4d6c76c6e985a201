"""`secondaryd import`."""

import os
from pathlib import Path

import click

from secondaryd.cli.options import FILE
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import plural


@click.command("import", short_help="Convert the configuration of BIND, NSD or Knot DNS.")
@click.argument("file", type=FILE)
@click.option("--from", "server", type=click.Choice(["bind", "nsd", "knot"]), help="Default: told from the file.")
@click.option(
    "--view",
    "views",
    multiple=True,
    help="A view of BIND to take. May be repeated. Default: the first that is open to all clients.",
)
@click.option("--output", "-o", type=FILE, help="Write to this new file, which only you can read.")
def command(file: Path, server: str | None, views: tuple[str, ...], output: Path | None) -> None:
    """Turn the zones, keys and access lists of a named.conf, nsd.conf or knot.conf into our configuration.

    It goes to standard output, secrets and all. What was left out is listed on standard error, and in comments.
    """
    from secondaryd.cli.host_check import blocked_wildcards
    from secondaryd.config.load import ConfigError, load_text
    from secondaryd.migrate.convert import convert

    plan = convert(file, server, views)
    notes = [str(note) for note in plan.notes()]
    text = "".join(f"# {note}\n" for note in notes) + "\n" * bool(notes) + plan.to_toml()
    text = text.encode(errors="replace").decode()
    if output:
        write_private(output, text)
    else:
        click.echo(text, nl=False)
    try:
        problems = list(blocked_wildcards(load_text(text, output or Path("output"))))
    except ConfigError as error:
        problems = [str(error)]
    if problems:
        notes += ["still to be put right:", *problems]
    counts = plan.counts()
    kinds = {"secondary": "secondary zone", "primary": "primary zone", "key": "key"}
    summary = ", ".join(plural(counts[kind], noun) for kind, noun in kinds.items())
    summary += f"; left out {plural(counts['left out'], 'zone')}" * bool(counts["left out"])
    click.echo("\n".join([*notes, f"imported {summary}"]), err=True)


def write_private(path: Path, text: str) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise SecondarydError(f"{path} exists already; remove it, or choose another name") from None
    with open(descriptor, "w", encoding="utf-8") as file:
        file.write(text)
