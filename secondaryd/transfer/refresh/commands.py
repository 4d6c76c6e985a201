"""The operator's `refresh` and `retransfer` commands that wait for one zone."""

from typing import NamedTuple

MAX_COMMANDS = 64


class Command(NamedTuple):
    number: int
    caller: object
    whole: bool


class Commands(NamedTuple):
    """They are numbered as they come. An attempt serves those up to the `last` number at its beginning."""

    waiting: tuple[Command, ...] = ()
    last: int = 0

    def with_command(self, caller: object, *, whole: bool) -> "Commands":
        return Commands((*self.waiting, Command(self.last + 1, caller, whole)), self.last + 1)

    def up_to(self, number: int) -> list[Command]:
        return [command for command in self.waiting if command.number <= number]

    def retransfers_up_to(self, number: int) -> list[Command]:
        return [command for command in self.waiting if command.whole and command.number <= number]

    def any_after(self, number: int) -> bool:
        return bool(self.waiting) and self.waiting[-1].number > number

    def without(self, finished: Command) -> "Commands":
        return Commands(tuple(command for command in self.waiting if command is not finished), self.last)


NO_COMMANDS = Commands()
