"""Where each command is in the HTTP API. It all follows from the declarations in `commands`."""

from functools import cache
from typing import NamedTuple
from urllib.parse import quote

from msgspec import NODEFAULT
from msgspec.structs import fields

from secondaryd.control import commands
from secondaryd.control.protocol import Command, DaemonRequest, StreamCommand
from secondaryd.wire.text import name_to_text

ZONES = "/api/zones/"


class CommandPath(NamedTuple):
    """`/api/zones/NAME/COMMAND` if it `is_for_zone`, and otherwise `/api/COMMAND`."""

    name: str
    is_for_zone: bool

    def with_zone(self, zone: str) -> str:
        return f"{ZONES}{zone}/{self.name}" if self.is_for_zone else f"/api/{self.name}"


def _name_of(kind: type[DaemonRequest]) -> str:
    return kind.route or str(kind.__struct_config__.tag)


@cache
def command_paths() -> dict[CommandPath, type[DaemonRequest]]:
    """A command whose zone may be left out has both paths."""
    found: dict[CommandPath, type[DaemonRequest]] = {}
    for kind in (*Command.__subclasses__(), *StreamCommand.__subclasses__()):
        if kind.__module__ != commands.__name__:
            continue
        zone = next((field for field in fields(kind) if field.name == "zone"), None)
        if zone:
            found[CommandPath(_name_of(kind), True)] = kind
        if zone is None or zone.default is not NODEFAULT:
            found[CommandPath(_name_of(kind), False)] = kind
    return found


def path_of(command: DaemonRequest) -> str:
    zone = getattr(command, "zone", None)
    text = "" if zone is None else quote(name_to_text(zone), safe="")
    return CommandPath(_name_of(type(command)), zone is not None).with_zone(text)
