"""TOML text into tables, with every syntax error that can be found."""

import re
import tomllib
from typing import Any

from secondaryd.config.problems import dotted
from secondaryd.config.setting import FAILED

Document = dict[str, Any]
MAX_SYNTAX_ERRORS = 20
_ZONE_TABLE = re.compile(
    r'^\[zones\."([^"\\\x00-\x1f\x7f]*)"\](?=[ \t]*[#\n])(.*\n(?:(?![ \t]*\[).*\n)*+)', re.MULTILINE
)
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
_ASSIGNMENT = re.compile(r"\s*([\w-]+)\s*[=:](.*)", re.ASCII)
_OTHER_SYNTAX = re.compile(r"\s*[\w-]+\s*:|.*[{;]\s*$")
_PLACEHOLDER = "-nan"  # Takes the place of a value that cannot be parsed; see `_failed`.


def parse(text: str) -> tuple[Document | None, list[tuple[int | None, str]]]:
    """The tables and the errors, with their lines. A bad line is skipped, if that is safe, to find more errors."""
    text += "\n"
    if (document := _parse_by_zone(text)) is not None:
        return document, []
    errors: list[tuple[int | None, str]] = []
    lines = text.split("\n")
    while len(errors) < MAX_SYNTAX_ERRORS:
        try:
            document = tomllib.loads("\n".join(lines), parse_float=_failed if errors else float)
        except tomllib.TOMLDecodeError as error:
            number, cause = _locate(str(error), lines)
            errors.append((number, _explain(cause, lines[number - 1])))
            if _is_other_syntax(lines[number - 1], lines) or not _skip_line(lines, number - 1, cause):
                break
        except (RecursionError, ValueError):
            return None, [*errors, (None, "a value is nested too deeply, or a number is too long")]
        else:
            return document, errors
    return None, errors


def _parse_by_zone(text: str) -> Document | None:
    """Parse each distinct body of a [zones."NAME"] table once, since thousands of zones tend to have the same few.

    None means that the text must be parsed whole. A cut inside an array leaves pieces that do not parse.
    """
    if '"""' in text or "'''" in text:
        return None
    zones: Document = {}
    bodies: dict[str, Document] = {}

    def take(table: re.Match[str]) -> str:
        name, body = table.groups()
        if name in zones:
            raise ValueError
        if body not in bodies:
            bodies[body] = tomllib.loads(body)
        zones[name] = bodies[body]
        return "" if len(zones) > 1 else table[0]  # One stays, so that TOML's rules on [zones] itself apply.

    try:
        document = tomllib.loads(_ZONE_TABLE.sub(take, text))
    except (ValueError, RecursionError):
        return None
    if zones:
        del zones[next(iter(zones))]
        if not isinstance(document.get("zones"), dict) or not zones.keys().isdisjoint(document["zones"]):
            return None
        document["zones"] |= zones
    return document


def _failed(number: str) -> Any:
    return FAILED if number == _PLACEHOLDER else float(number)


def _locate(message: str, lines: list[str]) -> tuple[int, str]:
    match = _POSITION.fullmatch(message)
    if match and match[2]:
        return int(match[2]), match[1]
    last = max((number for number, line in enumerate(lines, 1) if line.strip()), default=1)
    return last, match[1] if match else "Invalid statement"


def _is_other_syntax(line: str, lines: list[str]) -> bool:
    """Whether the whole file is another server's, of which one error says enough."""
    return bool(_OTHER_SYNTAX.match(line)) and not any(one.lstrip().startswith("[") for one in lines)


def _skip_line(lines: list[str], index: int, cause: str) -> bool:
    line = lines[index]
    assignment = _ASSIGNMENT.fullmatch(line)
    if not assignment or line.count("[") != line.count("]") or cause == "Unclosed array":
        return False
    patched = "" if cause.startswith("Cannot overwrite") else f"{assignment[1]} = {_PLACEHOLDER}"
    lines[index] = patched
    return patched != line


def _explain(cause: str, line: str) -> str:
    """A plain message for a TOML error. It never quotes the line, which may hold a secret."""
    assignment = _ASSIGNMENT.fullmatch(line)
    value = assignment[2].strip() if assignment else ""
    if twice := re.fullmatch(r"Cannot declare (\(.*\)) twice", cause):
        from ast import literal_eval

        return f"[{dotted(literal_eval(twice[1]))}] is given twice; keep one of them"
    if cause.startswith("Cannot overwrite"):
        return "this is given twice in its table; keep one"
    if cause == "Unclosed array":
        return "a list lacks a comma or its closing ], here or just above; addresses need quotes"
    if "\0" in line:
        return "this is not a text file: it has zero bytes"
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return 'there are curly quotes; use straight ones (")'
    if odd := re.search("[\xa0\u2000-\u200f\u202f\u2060\u3000\ufeff]", line):
        return f"there is an invisible character, U+{ord(odd[0]):04X}; use a plain space"
    if line.lstrip().startswith("```"):
        return "this is a Markdown fence, copied along with an example; remove it"
    if line.lstrip().startswith((";", "//")):
        return "a comment begins with #"
    if _OTHER_SYNTAX.match(line):
        return "this is not TOML, which has name = value; `secondaryd import` converts other servers' files"
    if line.lstrip().startswith("[") and "]" in line and '"' not in line:
        return 'a heading is written [server], or with quotes around an unusual name: [zones."example.com"]'
    if "\\" in value:
        return "a backslash is special within double quotes; use / in paths, or single quotes"
    if value.lower() in ("true", "false", "yes", "no", "on", "off"):
        return "write true or false, in lower case"
    if value.count('"') % 2:
        return "a closing quote is missing"
    if assignment and not value:
        return "the value is missing"
    if assignment and not re.search("[\"']", value):
        return 'text, addresses and durations need quotes, as in "90s"'
    cause = re.sub(r"(?<=character) .*", "", cause)
    return f"bad TOML: {cause[0].lower()}{cause[1:]}"
