"""What the sources of primary zones have in common: their turns, and the commands that wait for them."""

from collections.abc import Collection
from typing import ClassVar

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import InternalError, SecondarydError
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.store.errors import StoreError
from secondaryd.zones.state import PendingCommand, Progress, SourceCondition, SourceReport, ZoneState

_AT_REST = SourceCondition("primary")


class LocalSource(Job):
    """The source of a primary zone; see `state.Source`. Requests that come before a run begins share it."""

    __slots__ = ("_commands", "_error", "_is_paused", "_lane", "_progress", "_scheduler", "_zone")
    failure: ClassVar[str]  # In the log
    cause: ClassVar[str]  # In a census

    def __init__(self, scheduler: Scheduler, lane: Lane, zone: ZoneState) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._lane = lane
        self._zone = zone
        self._commands: list[tuple[PendingCommand, bool]] = []
        self._error: str | None = None
        self._progress: Progress | None = None
        self._is_paused = True

    def start(self) -> None:
        self._is_paused = False
        self._scheduler.soon(self)

    def pause(self) -> None:
        self._is_paused = True
        self._scheduler.cancel(self)

    def stop(self, reason: str) -> None:
        self.pause()
        self._finish(len(self._commands), reason)

    def store_changed(self) -> None:
        """A version is made only when that is asked for."""

    def notified(self, primaries: Collection[Remote], serial: int | None) -> None:
        """It has no primaries."""

    def request(self, *, whole: bool) -> PendingCommand:
        self._commands.append((command := PendingCommand(), whole))
        if not self._is_paused:
            self._scheduler.soon(self)
        return command

    @property
    def condition(self) -> SourceCondition:
        """An error names its own zone or file, so all of them count as one cause."""
        if self._error is None and self._progress is None:
            return _AT_REST
        cause = self._error and self.cause
        return SourceCondition("primary", cause, is_transferring=self._progress is not None)

    def report(self, now: float) -> SourceReport:
        next_at = self.timer[0] if self.timer else now if self.queue else None
        return SourceReport(self._error, None, next_at, None, self._progress, [])

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> float | None:
        """If it is cancelled, its commands wait for the next run."""
        served = len(self._commands)
        before = self._zone.header
        retry_at = None
        try:
            await self.load(any_serial=any(whole for _, whole in self._commands))
            self._error = None
        except SecondarydError as error:
            if self._is_called_off():
                return None
            self._error = str(error)
            log.error(self.failure, zone=self._zone.origin, error=error)
            retry_at = self._scheduler.now() + AFTER_STORE_ERROR if isinstance(error, StoreError) else None
        except Exception:
            self._error = str(InternalError())
            self._finish(served, self._error)
            raise
        finally:
            self._progress = None
        self._finish(served, self._error, is_new=self._zone.header is not before)
        return retry_at

    def _finish(self, count: int, error: str | None, *, is_new: bool = False) -> None:
        for command, _ in self._commands[:count]:
            command.brought_new_version = is_new
            command.finish(error)
        del self._commands[:count]

    def _is_called_off(self) -> bool:
        return self.scope is None or self.scope.cancel_called

    async def load(self, *, any_serial: bool) -> None:
        """Make and commit a version, if one is called for. Raises SecondarydError."""
        raise NotImplementedError
