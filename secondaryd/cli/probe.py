"""`secondaryd probe`."""

from pathlib import Path

import click
import msgspec
import trio

from secondaryd.cli.locate import usual_config
from secondaryd.cli.options import ZONE, config_option
from secondaryd.cli.remotes import config_for_asking, remotes_in, remotes_of
from secondaryd.cli.survey import Diagnosis, SerialSample, diagnose, read_all, remote_at
from secondaryd.cli.terminal import table, waiting
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint, parse_server
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.network import Network
from secondaryd.report.readable import span

_Result = tuple[str, SerialSample, list[Diagnosis]]


@click.command("probe", short_help="Compare a zone's serial and time left on any servers.")
@click.argument("zone", type=ZONE)
@click.argument("servers", metavar="SERVER...", nargs=-1, required=True)
@click.option("--timeout", type=click.FloatRange(0.01, 60), default=2, show_default=True, help="Seconds to wait.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@config_option
def command(zone: bytes, servers: tuple[str, ...], timeout: float, as_json: bool, config_path: Path | None) -> None:
    """Ask each SERVER, ours or not, for ZONE's serial and the time left on its expire timer.

    A SERVER is an address or a host name, with :PORT or @PORT if it is not 53. List upstreams before the servers
    that they feed. Exits 1 if one does not serve the zone, lags, gives no EDNS EXPIRE, or stretches the deadline.

    A server that the zone has in the configuration is asked with its key and its TLS settings.
    """
    known = remotes_of(config_for_asking(config_path), zone) if config_path else remotes_in(usual_config(), zone)
    with waiting("asking"):  # Those who are used to dig write @SERVER.
        targets = [target for server in servers for target in _resolve(server.removeprefix("@"))]
        samples = read_all([remote_at(endpoint, known) for _, endpoint in targets], zone, timeout)
    results = list(zip([label for label, _ in targets], samples, diagnose(samples), strict=True))
    click.echo(_to_json(results) if as_json else _to_text(results))
    if any(diagnoses for _, _, diagnoses in results):
        raise click.exceptions.Exit(1)


def _resolve(server: str) -> list[tuple[str, Endpoint]]:
    """Each address that the argument stands for, with a label."""
    try:
        endpoint = parse_server(server if server.isascii() else server.encode("idna").decode())
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="SERVER") from None
    if not endpoint.is_named:
        return [(server, endpoint)]
    try:
        hosts = trio.run(Network().look_up, endpoint.host)
    except ExchangeError as error:
        raise SecondarydError(f"cannot find {endpoint.host}: {error}") from None
    return [(f"{server} ({host})", Endpoint(host, endpoint.port)) for host in hosts]


def _to_text(results: list[_Result]) -> str:
    rows = [("SERVER", "SERIAL", "TIME LEFT", "")]
    for label, sample, diagnoses in results:
        serial = str(sample.soa.serial) if sample.soa else "-"
        left = "-" if sample.left is None else span(sample.left)
        rows.append((label, serial, left, "; ".join(diagnosis.text for diagnosis in diagnoses) or "ok"))
    return "\n".join(table(rows))


def _to_json(results: list[_Result]) -> bytes:
    servers = [
        {
            "server": label,
            "serial": sample.soa and sample.soa.serial,
            "soa_expire": sample.soa and sample.soa.expire,
            "expires_in": sample.left,
            "findings": diagnoses,
        }
        for label, sample, diagnoses in results
    ]
    return msgspec.json.format(msgspec.json.encode(servers))
