"""What goes into a zone's refresh machine, and what comes out."""

from typing import Literal, NamedTuple

from secondaryd.config.zones import Zone
from secondaryd.errors import Fault, SecondarydError
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh.primary import PrimaryState
from secondaryd.refresh.questions import Method
from secondaryd.store.header import Header
from secondaryd.wire.fleet import Word


class OurCopy(NamedTuple):
    """What the store holds of the zone. `kept_back` is the serial of a version that waits to be accepted.

    `word` is the latest that we know. If it is a rollback that we obey, it is `rollback` too, and the zone is held.
    Once it is clear that the journal cannot give the restored version, the zone `must_fetch` that.
    """

    header: Header | None
    is_held: bool = False
    kept_back: int | None = None
    word: Word | None = None
    rollback: Word | None = None
    must_fetch: bool = False


# Events


class Configured(NamedTuple):
    """Begin or go on under these settings."""

    config: Zone


class Pausing(NamedTuple):
    """New settings are about to be stored, so all work under the old ones must end."""


class TimePassed(NamedTuple):
    """It is `Refresh.wake_at`, or later."""


class Notified(NamedTuple):
    """`sources` are the primaries at the sender's address."""

    sources: tuple[PrimaryState, ...]
    serial: int | None


class Commanded(NamedTuple):
    """`secondaryd refresh`, or with `whole`, `retransfer`. One Finish action will name the `caller`."""

    caller: object
    whole: bool


class StoreChanged(NamedTuple):
    """By something other than an action of this machine's."""

    stored: OurCopy


class Answered(NamedTuple):
    """The primary has told us its serial."""

    primary: PrimaryState
    reply: SerialReply


class TransferStarted(NamedTuple):
    """The request has left its queue."""

    primary: PrimaryState


class TransferAdvanced(NamedTuple):
    """`size` more bytes have come."""

    primary: PrimaryState
    size: int


class TransferReceived(NamedTuple):
    """The closing SOA has come. The draft is kept until Commit or Cancel."""

    primary: PrimaryState
    reply: SerialReply
    soa_expire: int


class NothingNew(NamedTuple):
    """The transfer began with a serial no newer than ours. With `up_to_date`, it was an IXFR of just that SOA."""

    primary: PrimaryState
    reply: SerialReply
    up_to_date: bool


class Committed(NamedTuple):
    """The primary's Commit is on disk."""

    primary: PrimaryState
    stored: OurCopy


class Failed(NamedTuple):
    """The primary's last action came to nothing. A primary that has no version to give may still give its `word`."""

    primary: PrimaryState
    cause: SecondarydError
    word: Word | None = None


Event = (
    Configured | Pausing | TimePassed | Notified | Commanded | StoreChanged | Answered | TransferStarted
    | TransferAdvanced | TransferReceived | NothingNew | Committed | Failed
)  # fmt: skip


# Actions


class AskSerial(NamedTuple):
    """It leads to Answered or Failed."""

    primary: PrimaryState
    method: Method
    priority: Priority


class Transfer(NamedTuple):
    """It ends at once with NothingNew unless its serial is newer than `newer_than`."""

    primary: PrimaryState
    method: Method
    priority: Priority
    newer_than: int | None


class Promote(NamedTuple):
    """If the primary's request is still in a queue, move it to this class."""

    primary: PrimaryState
    priority: Priority


class Cancel(NamedTuple):
    """End the primary's work. It commits nothing, and no event comes of it."""

    primary: PrimaryState


class Commit(NamedTuple):
    """Check and publish what the primary has sent."""

    primary: PrimaryState
    deadline: float


class Extend(NamedTuple):
    """Give the version a later deadline. It cannot fail."""

    primary: PrimaryState
    version: int
    deadline: float


class Obey(NamedTuple):
    """Make the primary's word the zone's own. It cannot fail."""

    primary: PrimaryState
    word: Word


class DiscardKeptBack(NamedTuple):
    """No primary offers the version that was kept back any more."""


class Finish(NamedTuple):
    """Tell the caller of a command how it ended."""

    caller: object
    fault: Fault | None


class Count(NamedTuple):
    """Add one to a total of the primary's, over all its zones."""

    primary: PrimaryState
    name: Literal["transfers", "failures"]


LogLevel = Literal["info", "warning", "error"]


class LogLine(NamedTuple):
    level: LogLevel
    phrase: str
    values: dict[str, object]


Action = AskSerial | Transfer | Promote | Cancel | Commit | Extend | Obey | DiscardKeptBack | Finish | Count | LogLine
