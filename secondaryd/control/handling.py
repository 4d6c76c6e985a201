"""How a command finds its handler, and the handlers of the commands that only ask how things stand."""

from collections import Counter
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from functools import partial
from itertools import islice
from typing import Any, TypeVar, get_type_hints

from msgspec.structs import asdict

from secondaryd.control.api import Controls
from secondaryd.control.commands import DiffVersions, GetHistory, GetJournalStep, GetStatus, ListZones
from secondaryd.control.protocol import DaemonRequest
from secondaryd.errors import SecondarydError
from secondaryd.report import changes
from secondaryd.report.overview import ZoneQuery
from secondaryd.report.readable import short_name
from secondaryd.runtime.pace import Pace
from secondaryd.status import ShortStatus, Status, VersionInfo
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

MAX_COMPLETIONS = 1000
MAX_DIFF = 1000  # Records in all the steps, their SOA records among them
_RECORDS_PER_FRAME = 500

Method = TypeVar("Method", bound=Callable[..., Any])


def handler(method: Method) -> Method:
    """Marks a method as the handler of the command that its argument `command` is annotated with.

    That of a Command is a coroutine, and that of a StreamCommand an async generator. A failure is a SecondarydError.
    """
    method.handles = get_type_hints(method)["command"]  # type: ignore[attr-defined]
    return method


class Handlers:
    """The commands that a daemon takes are those that its subclass of this has handlers for."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        methods = (getattr(self, name) for name in dir(type(self)))
        self.by_command: dict[type[DaemonRequest], Callable[[Any], Any]] = {
            method.handles: method for method in methods if hasattr(method, "handles")
        }

    def carry_out(self, command: DaemonRequest) -> Any:
        return self.by_command[type(command)](command)

    @handler
    async def status(self, command: GetStatus) -> Status:
        if command.zone is not None or command.most is None:
            return await self._controls.status(command.zone)
        status, census, matching = await self._controls.overview(ZoneQuery(most=max(0, command.most)))
        unlisted = census.states - Counter(zone.state for zone in status.zones) if matching > command.most else {}
        return ShortStatus(**asdict(status), unlisted=dict(unlisted))

    @handler
    async def list_zones(self, command: ListZones) -> list[str]:
        names = (zone.name for zone in (await self._controls.status(None)).zones)
        return sorted(name for name in names if name.startswith(command.prefix.lower()))[:MAX_COMPLETIONS]

    @handler
    async def history(self, command: GetHistory) -> list[VersionInfo]:
        return self._controls.history(command.zone)

    @handler
    async def diff(self, command: DiffVersions) -> list[str]:
        versions = self._controls.history(command.zone)
        first, last = changes.to_compare(versions, command.start, command.end)
        steps = versions[min(first, last) + 1 : max(first, last) + 1]
        if sum(2 + (step.added or 0) + (step.removed or 0) for step in steps) > MAX_DIFF:
            raise SecondarydError(
                f"over {MAX_DIFF:,} records have changed; `secondaryd diff --server` shows any number"
            )
        found = changes.between(versions, first, last, partial(self._controls.journal_step, command.zone))
        lines = [changes.heading(short_name(name_to_text(command.zone)), versions, first, last)]
        pace = Pace()
        for line in changes.lines(found, signatures=command.signatures):
            lines.append(line)
            await pace.rest()
        return lines

    @handler
    def journal_step(self, command: GetJournalStep) -> AsyncGenerator[list[Record], None]:
        return in_frames(self._controls.journal_step(command.zone, command.step))


async def in_frames(records: Iterator[Record]) -> AsyncGenerator[list[Record], None]:
    """Records go in wire form, so that the slow work of writing text falls to the client."""
    try:
        while batch := list(islice(records, _RECORDS_PER_FRAME)):
            yield batch
    finally:
        if isinstance(records, Generator):
            records.close()
