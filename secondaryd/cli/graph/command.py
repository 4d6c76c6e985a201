"""`secondaryd graph`."""

import time
from pathlib import Path
from xml.etree.ElementTree import tostring

import click

from secondaryd.cli.graph.sources import config_of, read_source
from secondaryd.cli.graph.text import to_dot, to_text
from secondaryd.cli.locate import DEFAULT_STATE_DIR, usual_config
from secondaryd.cli.options import FILE, ZONE
from secondaryd.cli.remotes import remotes_in
from secondaryd.cli.survey import read_all, remote_at
from secondaryd.cli.terminal import waiting
from secondaryd.control.web.drawing import document
from secondaryd.errors import SecondarydError
from secondaryd.net.address import parse_server
from secondaryd.report.graph import Graph, graph_of
from secondaryd.report.health import Health
from secondaryd.report.readable import short_name, span
from secondaryd.wire.text import name_to_text

_PROBE_TIMEOUT = 1
_SUFFIXES = {".svg": "svg", ".dot": "dot", ".gv": "dot", ".txt": "text", "": "text"}


@click.command("graph", short_help="Draw a zone's transfer graph, with serials and timers.")
@click.argument("zone", type=ZONE)
@click.argument("sources", metavar="[SOURCE]...", nargs=-1, type=click.Path(readable=False))
@click.option("--format", "form", type=click.Choice(["text", "svg", "dot"]), help="Default: by --output, or text.")
@click.option("--output", "-o", type=FILE, help="Write to this file.")
@click.option("--probe/--no-probe", default=True, help="Ask the graph's other servers by DNS (the default).")
def command(zone: bytes, sources: tuple[str, ...], form: str | None, output: Path | None, probe: bool) -> None:
    """Draw who transfers ZONE from whom, and which caches they flush.

    Each SOURCE is one daemon: its configuration file, its state folder, or the URL of its HTTP listener. Write
    NAME=SOURCE to label it, or ADDRESS=SOURCE if the others know it by an address that it does not listen on.
    """
    form = form or (_SUFFIXES.get(output.suffix.lower()) if output else "text")
    if not form:
        raise click.UsageError("name the file .svg, .dot or .txt, or give --format")
    sources = sources or (str(usual_config() or DEFAULT_STATE_DIR),)
    name = short_name(name_to_text(zone))
    with waiting("asking"):
        graph = graph_of(read_source(source, zone) for source in sources)
        if not graph.nodes:
            raise SecondarydError(f"no daemon given has the zone {name}")
        if probe:
            _ask_the_others(graph, zone, sources)
    match form:
        case "svg":
            text = tostring(document(graph, f"Transfer graph of {name}", time.time()), "unicode")
        case "dot":
            text = to_dot(graph, name)
        case _:
            text = to_text(graph)
    if output:
        output.write_text(text + "\n", encoding="utf-8")
    else:
        click.echo(text)


def _ask_the_others(graph: Graph, zone: bytes, sources: tuple[str, ...]) -> None:
    known = {}
    for source in reversed(sources):
        known.update(remotes_in(config_of(source), zone))
    nodes = [node for node in graph.nodes.values() if node.address]
    samples = read_all([remote_at(parse_server(node.address or ""), known) for node in nodes], zone, _PROBE_TIMEOUT)
    for node, sample in zip(nodes, samples, strict=True):
        if sample.soa:
            timer = "no EDNS EXPIRE" if sample.left is None else f"{span(sample.left)} left"
            node.lines = [f"serial {sample.soa.serial}", timer]
            node.health = Health.WARNING if sample.left is None else Health.OK
        elif node.health is not Health.OK:  # A hidden primary may well answer its secondary and not us.
            node.lines, node.health = [sample.error or ""], Health.CRITICAL
