"""The member zones that a catalog zone lists (RFC 9432). No I/O."""

from collections.abc import Iterable
from typing import NamedTuple

from secondaryd.content.errors import BadVersion, LimitExceeded
from secondaryd.wire.constants import PTR, TXT
from secondaryd.wire.name import is_name, is_within, labels
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.text import name_to_text


class BrokenCatalog(BadVersion):
    """It must not be acted on, so its members stay as they are (§5.1)."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the catalog is broken: {cause}")


class Member(NamedTuple):
    """`unique_id` is the label in lower case. `coo` is the catalog that may take the member over."""

    unique_id: bytes
    groups: tuple[str, ...] = ()
    coo: bytes | None = None


def members(origin: bytes, records: Iterable[Record], most: int = 1 << 62) -> dict[bytes, Member]:
    """By name, in lower case. The records may come in any order. Raises BrokenCatalog, or LimitExceeded."""
    versions: set[bytes] = set()
    zones: dict[bytes, bytes] = {}
    successors: dict[bytes, bytes] = {}
    groups: dict[bytes, set[str]] = {}
    for record in records:
        if record.rtype not in (PTR, TXT) or not is_within(record.owner, origin):
            continue
        match labels(record.owner.lower()[: -len(origin)] + b"\0"), record.rtype == PTR:
            case [b"version"], False:
                versions.add(record.rdata)
            case [unique_id, b"zones"], True:
                _keep_only(zones, unique_id, record)
            case [b"coo", unique_id, b"zones"], True:
                _keep_only(successors, unique_id, record)
            case [b"group", unique_id, b"zones"], False:
                groups.setdefault(unique_id, set()).add(_text(record))
        if max(len(zones), len(successors), len(groups)) > most:
            raise LimitExceeded(f"it has more members than max_members ({most})")
    _check_version(versions)
    found: dict[bytes, Member] = {}
    for unique_id, name in zones.items():
        if name in found:
            raise BrokenCatalog(f"{name_to_text(name)} is listed twice")
        found[name] = Member(unique_id, tuple(sorted(groups.get(unique_id, ()))), successors.get(unique_id))
    return found


def _keep_only(targets: dict[bytes, bytes], unique_id: bytes, record: Record) -> None:
    target = record.rdata.lower()
    if not is_name(target):
        raise BrokenCatalog(f"the PTR record of {name_to_text(record.owner)} is malformed")
    if targets.setdefault(unique_id, target) != target:
        raise BrokenCatalog(f"{name_to_text(record.owner)} has more than one PTR record")


def _text(record: Record) -> str:
    """A value of several strings has spaces between them."""
    reader, strings = Reader(record.rdata), []
    try:
        while reader.remaining():
            strings.append(reader.take(reader.take(1)[0]))
    except Malformed:
        raise BrokenCatalog(f"the TXT record of {name_to_text(record.owner)} is malformed") from None
    return b" ".join(strings).decode(errors="replace")


def _check_version(versions: set[bytes]) -> None:
    if len(versions) != 1:
        raise BrokenCatalog(f"it has {'more than one' if versions else 'no'} version record")
    if (version := versions.pop()) != b"\x012":
        raise BrokenCatalog(f"its version is {version[1:20].decode(errors='replace')!a}, and we know only '2'")
