"""The root of the errors that are meant for the operator."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Self


class Whose(Enum):
    """Who is at fault."""

    SOURCE = auto()  # Another server, or a file that we were given
    STORE = auto()
    OURS = auto()  # A bug, or a change of our own that came in between


class Fault(NamedTuple):
    """A failure that is kept to be shown. Failures that are alike have the same `kind`, whatever their `details`."""

    kind: str
    whose: Whose
    details: str

    def __str__(self) -> str:
        return self.details


class SecondarydError(Exception):
    """A failure whose text names the cause, and is shown as it is, without a traceback.

    `kind` says the same without serials, counts and names, so that zones that fail alike can be counted together.
    It is the one given, or else that of the class, or else the whole text.
    """

    general_kind: ClassVar[str | None] = None
    whose: ClassVar[Whose] = Whose.SOURCE

    def __init__(self, text: object = "", kind: str | None = None) -> None:
        super().__init__(text)
        self._kind = kind

    @property
    def kind(self) -> str:
        return self._kind or self.general_kind or str(self)

    @classmethod
    def like(cls, error: "SecondarydError") -> Self:
        """The same failure, as this class."""
        return cls(str(error), error.kind)

    def as_fault(self) -> Fault:
        return Fault(self.kind, self.whose, str(self))

    def explaining(self, outcome: str) -> Fault:
        """The fault `outcome`, with this error as its cause."""
        return Fault(outcome, self.whose, f"{outcome}: {self}")


class NoSuchZone(SecondarydError):
    """The command names a zone that this server does not have."""


class BadField(SecondarydError, ValueError):
    """One part of a request cannot be used. `field` is its name in the API."""

    def __init__(self, field: str, text: str) -> None:
        super().__init__(text)
        self.field = field


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Lay a ValueError to that field."""
    try:
        yield
    except BadField:
        raise
    except ValueError as error:
        raise BadField(field, str(error)) from None


class InternalError(SecondarydError):
    """Stands for a bug of ours, which `log.bug` has reported."""

    whose = Whose.OURS

    def __init__(self) -> None:
        super().__init__("internal error; see the log")


# Exceptions of libraries that can surface anywhere, and are no bug of ours. `log.bug` shows what these make of them.
diagnoses: dict[type[BaseException], Callable[[BaseException], SecondarydError]] = {}


def reason(error: BaseException) -> str:
    """An operating-system error in plain words, such as "connection refused". Any other error has its own text."""
    if not isinstance(error, OSError):
        return str(error)
    cause = error.__cause__
    if error.errno is None and isinstance(cause, OSError):
        return reason(cause)
    from_kernel = type(error).__module__ == "builtins" and error.errno and error.errno > 0
    text = os.strerror(error.errno or 0) if from_kernel else error.strerror or str(error) or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text
