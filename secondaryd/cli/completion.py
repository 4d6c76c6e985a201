"""`secondaryd completion`."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command("completion", short_help="Print the script that completes commands and zone names.")
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script that completes commands, options and the running daemon's zone names.

    \b
    bash:  eval "$(secondaryd completion bash)"
    zsh:   eval "$(secondaryd completion zsh)"    # after compinit
    fish:  secondaryd completion fish | source
    """
    click.echo(_SHELLS[shell](context.find_root().command, {}, "secondaryd", "_SECONDARYD_COMPLETE").source())
