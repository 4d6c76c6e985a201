"""A guide's code blocks, as things to do.

A `console` block has commands after a prompt (`ns1# ` or `$ `), each followed by what it prints. Any other block
begins with a comment that says where it goes: "On ns1, save as FILE", "add to FILE", or, for a diff, "change FILE".
These are the blocks within a page's numbered steps. One outside them is an example, and is not carried out.
"""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
UNNAMED_HOST = "host"
_PARTS = re.compile(r"(?ms)^#+ (?P<heading>[^\n]*)|^(?P<step>\d+)\. |^(?P<indent> *)```\w+\n(?P<body>.*?)^ *```$")
_PROMPT = re.compile(r"(?:(\w+)#|\$) (.*)")
_DESTINATION = re.compile(r"[#;] (?:On (\w+), )?(save as|add to|change) (\S+)", re.IGNORECASE)


@dataclass(frozen=True)
class Action:
    """`verb` is "run", with a command and its output, or one of the three edits, with a path and its text."""

    section: str
    step: int
    line: int
    host: str
    verb: str
    subject: str
    lines: list[str]


def actions(page):
    text, found, section, step = page.read_text("utf-8"), [], "", 0
    for part in _PARTS.finditer(text):
        if part["heading"]:
            section, step = part["heading"], 0
        elif part["step"]:
            step += 1
            assert int(part["step"]) == step, f"{page.name}: step {step} of {section!r} has another number"
        elif not part["indent"]:
            opening = part["body"].partition("\n")[0]
            assert not _PROMPT.fullmatch(opening), f"{page.name}: {opening!r} is in no step, so it would not be run"
            assert not _DESTINATION.fullmatch(opening), f"{page.name}: {opening!r} is in no step"
        else:
            lines = textwrap.dedent(part["indent"] + ".\n" + part["body"]).splitlines()[1:]
            first = text.count("\n", 0, part.start()) + 2
            found += (Action(section, step, *rest) for rest in _in_block(lines, first, page.name))
    return found


def _in_block(lines, first, name):
    if where := _DESTINATION.fullmatch(lines[0]):
        return [(first, where[1] or UNNAMED_HOST, where[2].lower(), where[3], lines[1:])]
    commands = []
    for number, line in enumerate(lines, first):
        if typed := _PROMPT.fullmatch(line):
            commands.append((number, typed[1] or UNNAMED_HOST, "run", typed[2], []))
        else:
            assert commands, f"{name}:{number}: the block has neither a prompt nor a destination"
            commands[-1][-1].append(line)
    return commands


def patched(text, diff):
    """Hunks are parted by a line of three dots, and each must fit in exactly one place."""
    text = "\n" + text
    for hunk in "\n".join(diff).split("\n ...\n"):
        lines = [line or " " for line in hunk.split("\n")]
        old, new = ("".join(f"\n{line[1:]}" for line in lines if line[0] in kinds) + "\n" for kinds in (" -", " +"))
        assert text.count(old) == 1, f"these lines:{old}occur {text.count(old)} times in:{text}"
        text = text.replace(old, new)
    return text[1:]
