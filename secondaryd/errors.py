"""The root of the errors that are meant for the operator."""

import os
from collections.abc import Callable
from typing import ClassVar, Self


class SecondarydError(Exception):
    """A failure whose text names the cause, and is shown as it is, without a traceback.

    `kind` says the same without serials, counts and names, so that zones that fail alike can be counted together.
    It is the one given, or else that of the class, or else the whole text.
    """

    general_kind: ClassVar[str | None] = None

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


# Exceptions of libraries that can surface anywhere, and are no bug of ours. `log.bug` shows what these make of them.
diagnoses: dict[type[BaseException], Callable[[BaseException], SecondarydError]] = {}


def reason(error: OSError) -> str:
    """An operating-system error in plain words, such as "connection refused"."""
    cause = error.__cause__
    if error.errno is None and isinstance(cause, OSError):
        return reason(cause)
    from_kernel = type(error).__module__ == "builtins" and error.errno and error.errno > 0
    text = os.strerror(error.errno or 0) if from_kernel else error.strerror or str(error) or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text
