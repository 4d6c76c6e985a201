"""Prints the manual page of section 1 or 5, from the declarations of the commands or of the settings."""

import os
import re
import sys
import time
from collections.abc import Iterator
from inspect import cleandoc

import click

from secondaryd import __version__
from secondaryd.cli.group import group
from secondaryd.config.load import sections
from secondaryd.config.reference import default_of
from secondaryd.config.setting import settings_of


def roff(text: str) -> str:
    """Plain text, in which `code` becomes bold."""
    text = text.replace("\\", r"\e").replace("-", r"\-")
    text = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", text)
    text = re.sub(r"`([^`]+)`", r"\\fB\1\\fR", text)
    text = re.sub(r"[^\0-\x7f]", lambda letter: rf"\[u{ord(letter[0]):04X}]", text)
    return re.sub(r"(?m)^(?=[.'])", r"\\&", text)


def paragraphs(text: str | None) -> Iterator[str]:
    """As in click, a paragraph that begins with a backspace keeps its lines."""
    for paragraph in filter(None, cleandoc(text or "").split("\n\n")):
        yield ".PP"
        yield f".nf\n{roff(paragraph[2:])}\n.fi" if paragraph.startswith("\b") else roff(paragraph)


def item(term: str, meaning: str) -> str:
    return f".TP\n{roff(term)}\n{roff(meaning)}"


def commands() -> Iterator[str]:
    root = click.Context(group, info_name="secondaryd")
    yield ".SH NAME\nsecondaryd \\- authoritative secondary DNS server"
    yield ".SH SYNOPSIS\n.B secondaryd\n.I COMMAND\n.RI [ ARGUMENTS ]\n.SH DESCRIPTION"
    yield from paragraphs(group.help)
    yield ".SH COMMANDS"
    for name in group.list_commands(root):
        command = group.get_command(root, name)
        context = click.Context(command, root, name)
        yield f".SS {roff(' '.join([name, *command.collect_usage_pieces(context)]))}"
        yield from paragraphs(command.help)
        for usage, meaning in filter(None, (option.get_help_record(context) for option in command.params)):
            yield item(f"`{usage}`", meaning)
    yield ".SH SEE ALSO\n.BR secondaryd.toml (5)"


def settings() -> Iterator[str]:
    yield ".SH NAME\nsecondaryd.toml \\- configuration of secondaryd\n.SH DESCRIPTION"
    yield "The configuration is the TOML file /etc/secondaryd/config.toml. Every table is optional.\n.SH TABLES"
    for heading, section in sections():
        yield f".SS {roff(heading)}"
        yield from paragraphs(section.__doc__)
        for name, setting in settings_of(section).items():
            if not any(setting.kind.sections(name)):
                yield item(
                    f"`{name}`", f"{setting.description} Value: {setting.kind.label}. Default: {default_of(setting)}."
                )
    yield ".SH SEE ALSO\n.BR secondaryd (1)"


def page(number: str) -> str:
    title, body = {"1": ("SECONDARYD", commands), "5": ("SECONDARYD.TOML", settings)}[number]
    day = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    heading = f'.TH {title} {number} {day} "secondaryd {__version__}"\n.ad l'
    return "\n".join([heading, *body(), ".PP\nThe whole manual is in /usr/share/doc/secondaryd."])


if __name__ == "__main__":
    print(page(sys.argv[1]))
