"""Finds the commands. Each is `command` in the module of its name, or in that package's `command.py`.

A command is imported only when it is used. The module for `import` is `import_.py`.
"""

import os
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from keyword import iskeyword

import click

import secondaryd

# The order of the commands in the help. One that is not named here comes last.
_ORDER = (
    "run", "check", "status", "tail", "refresh", "retransfer", "notify", "add", "remove", "reload", "restart",
    "ready", "drain", "undrain",
    "history", "diff", "hold", "release", "rollback", "purge", "export", "verify", "backup",
    "restore", "cache", "flush",
    "trace", "probe", "graph", "keygen", "import", "demo", "completion",
)  # fmt: skip
_FORMER_NAMES = {"expire": "flush"}
# Words that other servers' tools have taught people. The nearest spelling would mislead: "start" is not "restart".
_HABITS = {
    "start": "`secondaryd run` runs it in the foreground, and `systemctl start secondaryd` as a service",
    "stop": "press Ctrl-C where it runs, send it SIGTERM, or run `systemctl stop secondaryd`",
    "help": 'did you mean "--help"?',
    "version": 'did you mean "--version"?',
    "list": 'did you mean "status"?',
    "reconfig": 'did you mean "reload"?',
}
# The option that was probably meant, where a command is given one argument too many.
_FORGOTTEN_OPTIONS = {
    "run": "--config FILE, or --zone NAME --primary ADDRESS",
    "check": "--config FILE, or --zone NAME FILE",
    "add": "--primary ADDRESS or --template NAME",
    "release": "--serial SERIAL",
    "rollback": "--to SERIAL",
    "export": "--output FILE",
    "import": "--output FILE",
}


def _command_called(name: str) -> click.Command | None:
    if not (name.isascii() and name.isalpha()):
        return None
    name = _FORMER_NAMES.get(name, name)
    module = f"secondaryd.cli.{name}_" if iskeyword(name) else f"secondaryd.cli.{name}"
    if (found := find_spec(module)) is None:
        return None
    is_package = found.submodule_search_locations is not None
    return getattr(import_module(f"{module}.command" if is_package else module), "command", None)


def command_names() -> list[str]:
    """Those in `_ORDER` are known without loading them."""
    from pkgutil import iter_modules

    modules = [module.name.rstrip("_") for module in iter_modules([os.path.dirname(__file__)])]
    return [*_ORDER, *(name for name in modules if name not in _ORDER and _command_called(name))]


class _PipeClosed(Exception):
    """Carries a BrokenPipeError past click, which would exit 1. From `status` that would mean a zone's trouble."""


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise _PipeClosed from None

    def list_commands(self, ctx: click.Context) -> list[str]:
        return command_names()

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_commands(ctx, formatter)
        with formatter.section("Former names, which still work"):
            formatter.write_dl([(former, f"Now called {name}.") for former, name in _FORMER_NAMES.items()])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _command_called(cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not (_command_called(args[0]) or args[0].startswith("-") or ctx.resilient_parsing):
            ctx.fail(f'unknown command "{args[0]}"{_advice(args[0])}')
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            own = click.Context(command, ctx, name)
            _, extra, given = command.make_parser(own).parse_args(list(rest))
            _refuse_repeats(own, given)
            if extra and name in _FORGOTTEN_OPTIONS and not set(rest) & set(own.help_option_names):
                own.fail(f'unexpected argument "{extra[0]}"; did you mean {_FORGOTTEN_OPTIONS[name]}?')
        return name, command, rest


def _advice(unknown: str) -> str:
    from difflib import get_close_matches

    if unknown in _HABITS:
        return f"; {_HABITS[unknown]}"
    return "".join(f'; did you mean "{name}"?' for name in get_close_matches(unknown, command_names(), 1))


def _refuse_repeats(ctx: click.Context, given: list[click.Parameter]) -> None:
    """Of an option that takes one value, click would keep the last and drop the others without a word."""
    for option in given:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag) and given.count(option) > 1:
            ctx.fail(f"{option.opts[0]} may be given only once")


def _print_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from secondaryd.wire.build import COMPILED

        build = "compiled" if COMPILED else "uncompiled: much slower; reinstall with a C compiler"
        click.echo(f"secondaryd {secondaryd.__version__} ({build})")
        ctx.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version, and whether it is compiled.",
)
def group() -> None:
    """A secondary DNS server whose zones expire on time and whose changes reach caches at once.

    New here? Try `secondaryd demo`.
    """


def invoke(arguments: list[str], print_error: Callable[[str, int], int]) -> int:
    """Run one command and return its exit code."""
    if "_SECONDARYD_COMPLETE" in os.environ:
        from secondaryd.cli.completion import register

        register()
    try:
        code = group.main(arguments, "secondaryd", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        return print_error(error.format_message(), error.exit_code)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "secondaryd"
        return print_error(f"{' '.join(error.format_message().split())} (see {command} --help)", error.exit_code)
    except click.ClickException as error:
        return print_error(error.format_message(), error.exit_code)
    except _PipeClosed:
        raise BrokenPipeError from None
    except click.Abort:
        raise KeyboardInterrupt from None
    return code if isinstance(code, int) else 0
