"""The operator's `refresh` and `retransfer` commands that wait for one zone."""

from typing import NamedTuple

MAX_COMMANDS = 64


class WaitingCommand(NamedTuple):
    number: int
    caller: object
    whole: bool


class WaitingCommands(NamedTuple):
    """They are numbered as they come. An attempt serves those up to the `last` number at its beginning."""

    waiting: tuple[WaitingCommand, ...] = ()
    last: int = 0

    def with_command(self, caller: object, *, whole: bool) -> "WaitingCommands":
        return WaitingCommands((*self.waiting, WaitingCommand(self.last + 1, caller, whole)), self.last + 1)

    def up_to(self, number: int) -> list[WaitingCommand]:
        return [command for command in self.waiting if command.number <= number]

    def retransfers_up_to(self, number: int) -> list[WaitingCommand]:
        return [command for command in self.waiting if command.whole and command.number <= number]

    def any_after(self, number: int) -> bool:
        return bool(self.waiting) and self.waiting[-1].number > number

    def without(self, finished: WaitingCommand) -> "WaitingCommands":
        return WaitingCommands(tuple(command for command in self.waiting if command is not finished), self.last)


NO_COMMANDS = WaitingCommands()
