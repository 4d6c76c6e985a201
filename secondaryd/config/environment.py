"""Values that are written `{ env = "NAME" }`. Any of them may be a secret, so no message here quotes one."""

import os
import re

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Unset(ValueError):
    """The environment lacks a variable."""

    def __init__(self, variable: str) -> None:
        super().__init__(f"the environment variable {variable} is not set")
        self.variable = variable


def is_reference(value: object) -> bool:
    return isinstance(value, dict) and "env" in value


def variable_in(value: object) -> str | None:
    """The variable that a TOML value refers to, if it does. Raises ValueError."""
    if not (isinstance(value, dict) and "env" in value):
        return None
    name = value["env"]
    if len(value) > 1 or not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ValueError('write { env = "NAME" }, with only a variable\'s name: letters, digits and "_"')
    return name


def value_of(variable: str) -> str:
    """Raises ValueError."""
    if variable not in os.environ:
        raise Unset(variable)
    if not os.environ[variable].strip():
        raise ValueError(f"the environment variable {variable} is empty")
    return os.environ[variable]


def resolved(value: object) -> object:
    """The variable's text for a reference, and any other value as it is. Raises ValueError."""
    variable = variable_in(value)
    return value_of(variable) if variable else value


def without_value(message: str, variable: str) -> str | None:
    """A message that quotes a variable's whole value, with its name there instead. Any other may quote a part."""
    value = re.escape(os.environ[variable].strip())
    changed, count = re.subn(rf"(?<!\w){value}(?!\w)", f"${variable}", message)
    return changed if count else None
