"""`secondaryd completion`. Zone names may come from a catalog, so no shell may read one as anything but text.

click's script for zsh sees to that. Its script for bash quotes nothing, and that for fish cuts a name at a comma.
"""

import os
import re
from typing import Any

import click
from click.shell_completion import (
    BashComplete,
    CompletionItem,
    FishComplete,
    ShellComplete,
    ZshComplete,
    add_completion_class,
    split_arg_string,
)

_SPECIAL = re.compile(r"[^\w./-]", re.ASCII)
_CLOSED_PARTS = re.compile(r"""(?:[^\\'"]|\\.|'[^']*'|"(?:[^\\"]|\\.)*")*""", re.DOTALL)

_BASH = """\
%(complete_func)s() {
    local kind value line="${COMP_WORDS[*]}"
    [[ $COMP_LINE ]] && line=${COMP_LINE:0:COMP_POINT}
    COMPREPLY=()
    while IFS=, read -r kind value; do
        case $kind in
            dir) compopt -o dirnames ;;
            file) compopt -o default ;;
            plain) COMPREPLY+=("$value") ;;
        esac
    done < <(env TYPED_LINE="$line" TYPED_WORD="${2-${COMP_WORDS[COMP_CWORD]}}" %(complete_var)s=bashline_complete "$1")
    return 0
}

complete -o nosort -F %(complete_func)s %(prog_name)s
"""

_FISH = """\
function %(complete_func)s
    for line in (env %(complete_var)s=fish_complete COMP_WORDS=(commandline -cp) COMP_CWORD=(commandline -t) \\
            %(prog_name)s)
        set -l parts (string split --max 1 -- , $line)
        switch $parts[1]
            case dir
                __fish_complete_directories $parts[2]
            case file
                __fish_complete_path $parts[2]
            case plain
                string join -- '' $parts[2]
        end
    end
end

complete --no-files --command %(prog_name)s --arguments "(%(complete_func)s)"
"""


class _Bash(BashComplete):
    """Bash pastes a completion into the line as it is, in place of TYPED_WORD, which may be part of an argument."""

    name = "bashline"
    source_template = _BASH

    def get_completion_args(self) -> tuple[list[str], str]:
        line = os.environ["TYPED_LINE"]
        unclosed = _CLOSED_PARTS.sub("", line, count=1)
        self._open_quote = unclosed[:1]
        # The mark shows whether a new argument has begun.
        *arguments, last = split_arg_string(line.removesuffix("\\" * (unclosed == "\\")) + "_")
        self._typed = last[:-1].partition("=")[2] if last.startswith("-") and "=" in last else last[:-1]
        return arguments[1:], last[:-1]

    def format_completion(self, item: "CompletionItem[Any]") -> str:
        if item.type != "plain":
            return super().format_completion(item)
        word = os.environ["TYPED_WORD"].removesuffix("\\" * (self._open_quote == "\\"))
        quote = self._open_quote.strip("\\")  # An open quote is closed around each escaped character.
        rest = _SPECIAL.sub(lambda found: f"{quote}\\{found[0]}{quote}", item.value[len(self._typed) :])
        return f"plain,{word}{rest}"


class _SavedBash(BashComplete):
    """Answers click's own script, which an earlier release printed. It is offered nothing that needs quoting."""

    def get_completions(self, args: list[str], incomplete: str) -> "list[CompletionItem[Any]]":
        items = super().get_completions(args, incomplete)
        return [item for item in items if item.type != "plain" or not _SPECIAL.search(item.value)]


class _Fish(FishComplete):
    source_template = _FISH


_SHELLS: dict[str, type[ShellComplete]] = {"bash": _Bash, "zsh": ZshComplete, "fish": _Fish}


def register() -> None:
    """Call this before click answers a shell."""
    add_completion_class(_Bash)
    add_completion_class(_SavedBash)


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
