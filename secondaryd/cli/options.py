"""Options and arguments that several commands share."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from secondaryd.cli.locate import CONFIG_HELP, DaemonClient
from secondaryd.control.commands import ListZones
from secondaryd.errors import SecondarydError
from secondaryd.report.advice import as_argument
from secondaryd.wire.text import name_from_text

FILE = click.Path(path_type=Path, dir_okay=False, readable=False)
FOLDER = click.Path(path_type=Path, file_okay=False, readable=False)

config_option = click.option("--config", "-c", "config_path", type=FILE, help=CONFIG_HELP)
_state_dir_option = click.option("--state-dir", type=FOLDER, help="The daemon's state folder, instead of --config.")


def finds_local_daemon(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config and --state-dir, and pass the command a client called `daemon`."""

    @config_option
    @_state_dir_option
    @wraps(command)
    def with_daemon(config_path: Path | None, state_dir: Path | None, **arguments: object) -> object:
        return command(daemon=DaemonClient(config_path, state_dir), **arguments)

    return with_daemon


def finds_daemon(command: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a command that can go through the HTTP API instead."""

    @config_option
    @_state_dir_option
    @click.option("--server", metavar="URL", help="The daemon's HTTP listener, instead of --config.")
    @click.option("--token-file", type=FILE, help="A file whose first line is the token for --server.")
    @click.option("--tls-ca", type=FILE, help="The authorities for the certificate of --server. Default: the system's.")
    @wraps(command)
    def with_daemon(
        config_path: Path | None,
        state_dir: Path | None,
        server: str | None,
        token_file: Path | None,
        tls_ca: Path | None,
        **arguments: object,
    ) -> object:
        if not (server or token_file or tls_ca):
            return command(daemon=DaemonClient(config_path, state_dir), **arguments)
        if not (server and token_file):
            raise click.UsageError("give --server and --token-file together")
        if config_path or state_dir:
            raise click.UsageError("--server takes the place of --config and --state-dir; give one of them")
        from secondaryd.cli.api_client import ApiClient

        return command(daemon=ApiClient(server, token_file, tls_ca), **arguments)

    return with_daemon


class _ZoneName(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # Generic only in newer versions of click.
    name = "zone"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> bytes:
        try:
            return name_from_text(value).lower()
        except ValueError as error:
            self.fail(f"{value!r} is not a domain name: {error}", param, ctx)

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        with suppress(SecondarydError):
            daemon = DaemonClient(ctx.params.get("config_path"), ctx.params.get("state_dir"), patience=2)
            names = map(as_argument, daemon.call(ListZones(incomplete)))
            return [CompletionItem(name) for name in names if name.startswith(incomplete.lower())]
        return []


ZONE = _ZoneName()


def zones_or_all(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add ZONE... and --all, and pass the command `zones`, which is empty for --all."""

    @click.argument("zones", metavar="ZONE...", type=ZONE, nargs=-1)
    @click.option("--all", "everything", is_flag=True, help="Every zone, instead of ZONE.")
    @wraps(command)
    def with_zones(zones: tuple[bytes, ...], everything: bool, **arguments: object) -> object:
        if bool(zones) == everything:
            raise click.UsageError("give ZONE or --all" + ", not both" * everything)
        return command(zones=zones, **arguments)

    return with_zones
