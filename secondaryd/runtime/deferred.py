"""Spares a process the modules that a library imports for features that we seldom or never use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class _Deferred(ModuleType):
    """Stands for the module of its name, and imports that when one of its attributes is first needed."""

    def __getattr__(self, attribute: str) -> object:
        _withdraw(self)
        __import__(self.__name__)
        return getattr(sys.modules[self.__name__], attribute)


@contextmanager
def deferring(*names: str) -> Iterator[None]:
    """Within the block, `import NAME` loads nothing until the module is used. Later imports are not affected."""
    deferred = [_Deferred(name) for name in names if name not in sys.modules]
    sys.modules.update({module.__name__: module for module in deferred})
    try:
        yield
    finally:
        for module in deferred:
            _withdraw(module)


def _withdraw(module: _Deferred) -> None:
    if sys.modules.get(module.__name__) is module:
        del sys.modules[module.__name__]
