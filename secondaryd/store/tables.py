"""Every table of state beside the zones' records, each declared once. Removal and restore walk this list.

Their rows are in LMDB's table "state", under the table's name and a zero byte. Unless a table's own module says
otherwise, the key is a zone's origin.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from secondaryd.store.data.keys import id_prefix
from secondaryd.store.header import Provenance
from secondaryd.store.lmdb.transaction import Table, Txn, state_prefix
from secondaryd.wire.fleet import Word
from secondaryd.wire.tsig import Key

Row = TypeVar("Row")


class Lasts(Enum):
    """How long a zone's row stays."""

    WHILE_SERVED = auto()  # Until the zone is removed or reset
    WITH_DATA = auto()  # Until the zone's data is purged or reset
    UNTIL_DELETED = auto()


ALL: "list[StateTable[Any]]" = []


class StateTable(Generic[Row]):
    """A table whose rows are MessagePack, or are stored as they are if `row` is `bytes`.

    `owns` gives the id of the nodes or journal chunks that become garbage when a row is deleted.
    With `outlasts_restore`, a row that a backup lacks is taken from the store that it replaces. That function is
    given the row, and the seconds to add to its times.
    """

    def __init__(
        self,
        name: str,
        row: type[Row],
        lasts: Lasts = Lasts.UNTIL_DELETED,
        *,
        owns: Callable[[Row], int] | None = None,
        outlasts_restore: Callable[[Row, float], Row] | None = None,
    ) -> None:
        self.name = name
        self._prefix = state_prefix(name)
        self.lasts = lasts
        self.outlasts_restore = outlasts_restore
        self._row = row
        self._owns = owns
        ALL.append(self)

    @cached_property
    def _codec(self) -> tuple[Callable[[Any], bytes], Callable[[bytes], Any]]:
        if self._row is bytes:
            return bytes, bytes
        from msgspec import msgpack  # Workers read only bytes, and start sooner without it.

        return msgpack.encode, msgpack.Decoder(self._row).decode

    def raw(self, txn: Txn) -> Table:
        return txn.table(self.name)

    def is_empty(self, txn: Txn) -> bool:
        return not any(self.raw(txn).items())

    def get(self, txn: Txn, key: bytes) -> Row | None:
        stored = txn.state.get(self._prefix + key)
        return None if stored is None else self._codec[1](stored)

    def encoded(self, row: Row) -> bytes:
        return self._codec[0](row)

    def items(self, txn: Txn) -> Iterator[tuple[bytes, Row]]:
        decode = self._codec[1]
        return ((key, decode(stored)) for key, stored in self.raw(txn).items())

    def put(self, txn: Txn, key: bytes, row: Row | None) -> None:
        """Replace the row. None deletes it."""
        if self._owns and (old := self.get(txn, key)) is not None:
            txn.garbage.put(id_prefix(self._owns(old)), b"")
        if row is None:
            txn.state.delete(self._prefix + key)
        else:
            txn.state.put(self._prefix + key, self._codec[0](row))

    def delete(self, txn: Txn, key: bytes) -> None:
        self.put(txn, key, None)


def delete_rows(txn: Txn, origin: bytes, *kinds: Lasts) -> None:
    for table in ALL:
        if table.lasts in kinds:
            table.delete(txn, origin)


def move_rows(txn: Txn, old_key: bytes, new_key: bytes) -> None:
    """File the rows that go with a zone's data under another key."""
    for table in ALL:
        if table.lasts is Lasts.WITH_DATA and (stored := table.raw(txn).get(old_key)) is not None:
            table.raw(txn).put(new_key, stored)
            table.raw(txn).delete(old_key)


class Hold(NamedTuple):
    """The zone takes no new versions. `since` is on the store's clock.

    It `is_own` if it was placed on this server alone. A release from elsewhere does not end that.
    """

    cause: Literal["hold", "rollback"]
    since: float
    is_own: bool = True


class KnownWord(NamedTuple):
    """The latest word on a zone. `via` names the primary that told it, and is empty if the command was given here.

    One that `is_overruled` by a later command with `--local` is still passed on, but no longer obeyed.
    """

    word: Word
    via: str = ""
    is_overruled: bool = False

    @property
    def rollback(self) -> Word | None:
        """The word, if it is a rollback that this server obeys."""
        return self.word if self.word.is_rollback and not self.is_overruled else None


class KeptBack(NamedTuple):
    """A version that max_shrink kept back, as a journal step from the served one.

    `deadline` is the one that it came with, so that accepting it later gives the zone no extra time.
    """

    serial: int
    step: int
    deadline: float
    provenance: Provenance
    reason: str
    digest: int | None = None  # Format 2 stored none.


class Membership(NamedTuple):
    """A zone's place in a catalog. `coo` is the catalog that may take the member over (RFC 9432 §4.3.1)."""

    catalog: bytes
    unique_id: bytes
    groups: tuple[str, ...] = ()
    coo: bytes | None = None


class Addition(NamedTuple):
    """A zone that a command added. It holds names, not settings, so that it follows the configuration.

    Its `key` belongs to it alone. `remotes` are those of its primaries that were remotes' names, and so must stay that.
    """

    primaries: tuple[str, ...] = ()
    template: str | None = None
    owner: str | None = None
    key: Key | None = None
    remotes: tuple[str, ...] = ()


class MemberCounts(NamedTuple):
    """Of a produced catalog: the most members that it has `listed`, and that a consumer's copy has been `seen` with."""

    listed: int = 0
    seen: int = 0


class Verified(NamedTuple):
    """A version that has passed verification. `checks` names the settings that it passed. Times are by the wall clock.

    Every RRset has a signature that holds from `valid_from` to `valid_until`. That span can only shrink with each
    change, until the whole zone is read again; it last was at `read_at`.
    """

    version: int
    checks: str
    read_at: float
    valid_from: float
    valid_until: float


def _still_held(hold: Hold, offset: float) -> Hold:
    """Without the hold, a restored zone would take the very version that was stopped."""
    return Hold("hold", hold.since + offset, hold.is_own)


def _still_known(known: KnownWord, _: float) -> KnownWord:
    """To restore a backup overrules a rollback that was given here."""
    return known if known.via else known._replace(is_overruled=True)


class DataSource(NamedTuple):
    """Where a zone's data is from. `places` are digests of its file, or of each primary's address and key name.

    `access` is a digest of its access lists. A zone that `is_closed` has an `allow_query`.
    """

    catalog: bytes | None
    places: tuple[bytes, ...]
    access: bytes
    is_closed: bool = False


HOLDS = StateTable("holds", Hold, Lasts.WITH_DATA, outlasts_restore=_still_held)
WORDS = StateTable("words", KnownWord, Lasts.WITH_DATA, outlasts_restore=_still_known)
# An empty row, from the end of a hold until the zone takes a version, or is renewed with none kept back.
JUST_RELEASED = StateTable("released", bytes, Lasts.WITH_DATA)
KEPT_BACK = StateTable("waiting", KeptBack, Lasts.WHILE_SERVED, owns=lambda version: version.step)
# A digest of the settings under which a version was last kept back.
KEPT_BACK_UNDER = StateTable("judged", bytes, Lasts.WHILE_SERVED)
VERIFIED = StateTable("verified", Verified, Lasts.WITH_DATA)
FINGERPRINTS = StateTable("files", bytes, Lasts.WITH_DATA)
SOURCES = StateTable("sources", DataSource, Lasts.WITH_DATA)
# The label that a removed zone last had in its catalog.
LAST_LABELS = StateTable("labels", bytes, Lasts.WITH_DATA)
# The header of the version that a reset has taken out of service. The next version follows it in the journal.
FORMER_VERSIONS = StateTable("former", bytes, Lasts.WITH_DATA)
MEMBER_COUNTS = StateTable("produced", MemberCounts, Lasts.WITH_DATA)
MEMBERS = StateTable("members", Membership)
ADDITIONS = StateTable("added", Addition)
REMOVED = StateTable("removed", bytes)
QUERY_ACCESS = StateTable("query-access", bytes)
QUERY_LISTS = StateTable("query-lists", bytes)
# An empty row for each zone that has `rotate_addresses`.
ROTATING = StateTable("rotating", bytes)
OUTBOX_SUMMARIES = StateTable("boxes", bytes)
OUTBOX_ENTRIES = StateTable("outbox", bytes)
PARTIAL_FLUSHES = StateTable("partial", bytes)
