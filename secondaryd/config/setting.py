"""How a setting is declared, once, for the parser, the checker and the reference page.

    @section
    class Example(Section):
        '''The docstring introduces the table in the reference.'''

        timeout: float = setting(Duration(0.1, 60), "How long to wait.", 2.0)
        tls_cert: Path | None = setting(File(), "Our certificate.", None)

        def validate(self, location: Location, given: GivenNames) -> object:
            location.together(given, "tls_cert", "tls_key")
            return self

The kinds of value are in `values`, `links` and `tables`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from enum import Flag, auto
from operator import attrgetter
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

from secondaryd.config import environment
from secondaryd.config.problems import KeyPath, looks_secret
from secondaryd.net.acl import Acl
from secondaryd.textfile import GARBLED, is_garbled

S = TypeVar("S", bound="Section")
GivenNames = Collection[str]  # The names of the settings that the file has, whether or not their values are good.
FAILED: Any = object()  # Stands for a value whose problem has been reported.


class AlreadyReported(Exception):
    """A value is unusable, and the cause has been reported already."""


@dataclass(repr=False, eq=False)
class ParseState:
    """What is known so far while one configuration is read."""

    folder: Path
    needs_zone_files: bool = False
    headings: dict[str, list[str]] = field(default_factory=dict)  # The headings under which each setting is known.
    problems: list[tuple[KeyPath, KeyPath, str]] = field(default_factory=list)  # Line, subject and text.
    named: dict[str, dict[str, Any]] = field(default_factory=dict)  # Such as named["keys"]["xfr"]; may be FAILED.
    sources: tuple[str, ...] = ()  # The value of server.source, which remotes and caches inherit.
    allow_query: Acl | None = None  # The value of server.allow_query, which zones inherit.
    unset: dict[str, None] = field(default_factory=dict)  # The environment variables that were missed.
    secrets: list[KeyPath] = field(default_factory=list)
    secret_files: dict[Path, None] = field(default_factory=dict)
    interned: dict[tuple["Kind", str], Any] = field(default_factory=dict)


class Location(NamedTuple):
    """The key path of a value in the file, at which its problems are reported."""

    state: ParseState
    key_path: KeyPath = ()

    def at(self, *steps: str | int) -> "Location":
        return Location(self.state, self.key_path + steps)

    def report(self, text: str, line_of: str | None = None) -> None:
        """Report something about this table or value, at its own line or at that of one of its settings."""
        self.state.problems.append(
            (self.key_path if line_of is None else (*self.key_path, line_of), self.key_path, text)
        )

    def together(self, given: GivenNames, first: str, second: str) -> None:
        self.needs(given, first, second)
        self.needs(given, second, first)

    def needs(self, given: GivenNames, name: str, needed: str) -> None:
        if name in given and needed not in given:
            self.report(f'"{name}" needs "{needed}" too', name)

    def only_with(self, given: GivenNames, condition: str, *names: str) -> None:
        """Report each of `names` that is given, since `condition` does not hold."""
        for name in names:
            if name in given:
                self.report(f'"{name}" has no effect without {condition}', name)

    def read(self, kind: "Kind", value: object) -> Any:
        """The value as the program uses it, or FAILED."""
        try:
            if value is FAILED:
                raise AlreadyReported
            if not kind.is_container and (variable := environment.variable_in(value)):
                return self._read_variable(kind, variable)
            if isinstance(value, str) and is_garbled(value):
                raise ValueError(f"the value {GARBLED}")
            if kind.secret:
                self.state.secrets.append(self.key_path)
            return kind.read(value, self)
        except ValueError as error:
            misplaced = isinstance(value, str) and not kind.secret and looks_secret(value.strip())
            self.report(f"this looks like a secret, but should be: {kind.label}" if misplaced else str(error))
        except AlreadyReported:
            pass
        return FAILED

    def _read_variable(self, kind: "Kind", variable: str) -> Any:
        try:
            text = environment.value_of(variable)
        except environment.Unset:
            self.state.unset[variable] = None
            raise
        try:
            if is_garbled(text):
                raise ValueError
            return kind.read_variable(text, self)
        except ValueError as error:
            cause = str(error) if kind.secret else environment.without_value(str(error), variable)
            cause = cause or f"its value should be: {kind.label}"
            raise ValueError(f"the environment variable {variable}: {cause}") from None


class Kind(ABC):
    """A kind of value. `label` names it, with its bounds, in the reference."""

    label: str
    secret = False
    is_container = False  # It holds other values. In a table, "env" is a key like any other.

    @abstractmethod
    def read(self, value: object, location: Location) -> Any:
        """Turn a TOML value into what the program uses. Raises ValueError, with a text for the operator."""

    def read_variable(self, text: str, location: Location) -> Any:
        """As `read`, for the text of an environment variable."""
        return self.read(text, location)

    def show(self, value: Any) -> str:
        """A default, as TOML."""
        return str(value).lower() if isinstance(value, int) else f'"{value}"'

    def sections(self, heading: str) -> Iterator[tuple[str, type["Section"]]]:
        """The tables that make up this kind of value, each with its TOML heading."""
        return iter(())


class Affects(Flag):
    """What must be done again when a zone's setting changes."""

    LATER_USE = auto()  # Nothing: the setting is read each time that it is needed.
    NOTIFY = auto()  # NOTIFY is sent.
    WORK = auto()  # A transfer or reading under way is called off, and a version that was kept back is dropped.


class Setting(NamedTuple):
    kind: Kind
    description: str
    default: Any
    shown: str | None
    affects: Affects


def setting(
    kind: Kind, description: str, default: Any = MISSING, *, shown: str | None = None, affects: Affects = Affects.WORK
) -> Any:
    """Without a default it is required. `shown` describes a default that `validate` works out."""
    metadata = {"setting": Setting(kind, description, default, shown, affects)}
    if isinstance(default, dict):
        return field(default_factory=dict, hash=False, metadata=metadata)
    return field(default=default, repr=not kind.secret, metadata=metadata)


class Section:
    """A TOML table. A field called `name` that is not a setting gets the name of the table.

    It behaves as a frozen dataclass. The methods for that are written here once, because `dataclass` would compile six
    for each table at every start.
    """

    __slots__ = ()
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    _settings: ClassVar[dict[str, Setting]]
    _compared: ClassVar[Callable[["Section"], object]]
    _hashed: ClassVar[Callable[["Section"], object]]

    def __init__(self, /, *in_order: object, **by_name: object) -> None:
        declared = fields(self)
        if len(in_order) > len(declared):
            raise TypeError(f"{type(self).__name__} has only {len(declared)} fields")
        for one, value in zip(declared, in_order, strict=False):
            object.__setattr__(self, one.name, value)
        for one in declared[len(in_order) :]:
            object.__setattr__(self, one.name, by_name.pop(one.name) if one.name in by_name else _default_of(one))
        if by_name:
            raise TypeError(f"{type(self).__name__} got an unknown or repeated field: {', '.join(by_name)}")

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete field {name!r}")

    def __eq__(self, other: Any) -> bool:
        cls = type(self)
        return cls._compared(self) == cls._compared(other) if type(other) is cls else NotImplemented

    def __hash__(self) -> int:
        return hash(type(self)._hashed(self))

    def __repr__(self) -> str:
        shown = [f"{one.name}={getattr(self, one.name)!r}" for one in fields(self) if one.repr]
        return f"{type(self).__qualname__}({', '.join(shown)})"

    def __reduce__(self) -> tuple[type["Section"], tuple[object, ...]]:
        return type(self), tuple(getattr(self, one.name) for one in fields(self))

    def validate(self, location: Location, given: GivenNames) -> object:
        """Check the settings against each other, and return the object that the program uses, usually self.

        A setting whose value was bad has its default here, so ask `given` whether one is present.
        """
        return self


def _default_of(one: Field[Any]) -> object:
    if one.default_factory is not MISSING:
        return one.default_factory()
    if one.default is MISSING:
        raise TypeError(f"the field {one.name} needs a value")
    return one.default


@dataclass_transform(frozen_default=True)
def section(cls: type[S]) -> type[S]:
    made = dataclass(init=False, repr=False, eq=False, slots=True)(cls)
    made._settings = {one.name: one.metadata["setting"] for one in fields(made) if one.metadata}
    made._compared = attrgetter("__class__", *[one.name for one in fields(made)])
    made._hashed = attrgetter("__class__", *[one.name for one in fields(made) if one.hash is not False])
    return made


def settings_of(cls: type[Section]) -> dict[str, Setting]:
    return cls._settings


def affected(before: S, after: S) -> Affects:
    """What the change from one table's settings to another's affects. It is empty if they are equal."""
    result = Affects(0)
    for name, declared in settings_of(type(before)).items():
        if getattr(before, name) != getattr(after, name):
            result |= declared.affects
    return result
