"""What goes into a zone's refresh machine, and what comes out."""

from typing import Literal, NamedTuple

from secondaryd.config.zones import Zone
from secondaryd.peers.fair_queue import Priority
from secondaryd.store.header import Header
from secondaryd.transfer.refresh.contact import Contact
from secondaryd.transfer.refresh.questions import Method
from secondaryd.transfer.refresh.timers import SerialReply


class StoredZone(NamedTuple):
    """What the store holds of the zone. `kept_back` is the serial of a version that waits to be accepted."""

    header: Header | None
    is_held: bool = False
    kept_back: int | None = None


# Events


class Configured(NamedTuple):
    """Begin or go on under these settings."""

    config: Zone


class Paused(NamedTuple):
    """New settings are about to be stored, so all work under the old ones must end."""


class TimePassed(NamedTuple):
    """It is `Refresh.wake_at`, or later."""


class Notified(NamedTuple):
    """`sources` are the primaries at the sender's address."""

    sources: tuple[Contact, ...]
    serial: int | None


class Commanded(NamedTuple):
    """`secondaryd refresh`, or with `whole`, `retransfer`. One Finish action will name the `caller`."""

    caller: object
    whole: bool


class StoreChanged(NamedTuple):
    """By something other than an action of this machine's."""

    stored: StoredZone


class Answered(NamedTuple):
    primary: Contact
    reply: SerialReply


class TransferStarted(NamedTuple):
    primary: Contact


class TransferAdvanced(NamedTuple):
    """`size` more bytes have come."""

    primary: Contact
    size: int


class TransferReceived(NamedTuple):
    primary: Contact
    reply: SerialReply
    soa_expire: int


class NothingNew(NamedTuple):
    """The transfer began with a serial no newer than ours. With `up_to_date`, it was an IXFR of just that SOA."""

    primary: Contact
    reply: SerialReply
    up_to_date: bool


class Committed(NamedTuple):
    """The primary's Renew or Commit is on disk."""

    primary: Contact
    stored: StoredZone


class Failed(NamedTuple):
    """The primary's last action came to nothing."""

    primary: Contact
    cause: Exception


Event = (
    Configured | Paused | TimePassed | Notified | Commanded | StoreChanged | Answered | TransferStarted
    | TransferAdvanced | TransferReceived | NothingNew | Committed | Failed
)  # fmt: skip


# Actions


class AskSerial(NamedTuple):
    primary: Contact
    method: Method
    priority: Priority


class Transfer(NamedTuple):
    """It ends at once with NothingNew unless its serial is newer than `newer_than`."""

    primary: Contact
    method: Method
    priority: Priority
    newer_than: int | None


class Promote(NamedTuple):
    """If the primary's request is still in a queue, move it to this class."""

    primary: Contact
    priority: Priority


class Cancel(NamedTuple):
    """End the primary's work. It commits nothing, and no event comes of it."""

    primary: Contact


class Commit(NamedTuple):
    """Check and publish what the primary has sent."""

    primary: Contact
    deadline: float


class Renew(NamedTuple):
    """Without a `primary`, the outcome comes as StoreChanged."""

    primary: Contact | None
    version: int
    deadline: float


class DiscardKeptBack(NamedTuple):
    """No primary offers the version that was kept back any more."""


class Finish(NamedTuple):
    caller: object
    error: str | None


class Count(NamedTuple):
    """Add one to a total of the primary's, over all its zones."""

    primary: Contact
    name: Literal["transfers", "failures"]


LogLevel = Literal["info", "warning", "error"]


class LogLine(NamedTuple):
    level: LogLevel
    phrase: str
    values: dict[str, object]


Action = AskSerial | Transfer | Promote | Cancel | Commit | Renew | DiscardKeptBack | Finish | Count | LogLine
