"""Rereads what is stored of zones, and compares it with their digests."""

from collections.abc import Iterator

from secondaryd.store.data import digest, journal
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import DamagedJournal, DamagedZone, NoVersion
from secondaryd.store.header import Header
from secondaryd.store.lmdb.cursor import ROW_HEAD
from secondaryd.store.lmdb.database import Database
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import KEPT_BACK

BYTES_AT_ONCE = 256 << 10


class noticing_damage:
    """A context manager around code that takes stored nodes apart."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, (IndexError, ValueError)):
            raise DamagedZone("a record cannot be read") from None


def checked_rows(snapshot: Snapshot, size: int = BYTES_AT_ONCE) -> Iterator[bytes]:
    """A version's nodes, as `KeyCursor.rows` gives them. After the last, it raises DamagedZone if they are wrong."""
    prefix = start = id_prefix(snapshot.header.generation)
    total = 0
    while start:
        with noticing_damage():
            rows, following = snapshot.txn.key_cursor("nodes").rows(start, prefix, size)
            total += digest.of_rows(rows, snapshot.origin)
        if b"" < following <= start:
            raise DamagedZone("its names are out of order")
        start = following
        yield rows
    if total & digest.MASK != snapshot.header.digest:
        raise DamagedZone


def check_zone(database: Database, origin: bytes) -> Iterator[None]:
    """Yields after each piece of work. Raises DamagedZone."""
    try:
        snapshot = Snapshot(database, origin)
    except NoVersion:
        with database.read() as txn:
            if txn.zones.get(origin) and not txn.header(origin):
                raise DamagedZone("its header does not match its checksum") from None
        return
    with snapshot:
        if snapshot.header.soa_record.owner.lower() != origin:
            raise DamagedZone("it is filed under another name")
        for rows in checked_rows(snapshot):
            _check_lookups(snapshot, rows)
            yield
        _check_kept_back(snapshot)
    yield from _check_journal(database, origin)


def _check_kept_back(snapshot: Snapshot) -> None:
    kept_back = KEPT_BACK.get(snapshot.txn, snapshot.origin)
    if kept_back is None or kept_back.digest is None:
        return
    if journal.digest_after(snapshot.txn, snapshot.origin, kept_back.step, snapshot.header.digest) != kept_back.digest:
        raise DamagedJournal


def _check_lookups(snapshot: Snapshot, rows: bytes) -> None:
    """A damaged branch of the tree hides from queries what a walk along the leaves still finds."""
    cursor = snapshot.txn.key_cursor("nodes")
    at = 0
    while at < len(rows):
        key_size, node_size = ROW_HEAD.unpack_from(rows, at)
        at += ROW_HEAD.size + key_size
        with noticing_damage():
            if cursor.get(rows[at - key_size : at]) is None:
                raise DamagedZone("a name cannot be looked up")
        at += node_size


def _check_journal(database: Database, origin: bytes) -> Iterator[None]:
    """Each step must lead to the digest of the next. Steps may come and go meanwhile."""
    with database.read() as txn:
        journal.check_summary(txn, origin)
    ident = 0
    while True:
        with database.read() as txn:
            steps = journal.steps(txn, origin, ident)
            step = next(steps, None)
            following = next(steps, None) or txn.header(origin)
            if step is None or following is None:
                return
            rows = journal.framed(txn.journal.items(id_prefix(step.ident)), step.serial, following.serial)
            total = step.digest + sum(journal.digest_change(key, chunk, origin) for key, chunk in rows)
            if (total - following.digest) & digest.CONTENT:
                raise DamagedJournal
        ident = step.ident + 1
        yield


def _misfiled(txn: Txn) -> Iterator[tuple[bytes, bytes]]:
    """The key and the true name of each zone that a damaged key hides: its own, or one that misleads the search."""
    for key, stored in txn.zones.items():
        header = Header.from_bytes(stored)
        origin = header.soa_record.owner.lower() if header else key
        if origin != key or txn.zones.get(key) is None:
            yield key, origin


def damaged_zones(database: Database, origins: list[bytes] | None = None) -> Iterator[tuple[bytes, DamagedZone]]:
    """Check those zones, or else all."""
    disordered: set[bytes | None] = set()
    if origins is None:
        with database.read() as txn:
            misfiled = dict(_misfiled(txn))
            origins = [origin for origin, stored in txn.zones.items() if stored and origin not in misfiled]
            for _, following in journal.out_of_order(txn):
                disordered.add(journal.owner_of(txn, following))
        for origin in misfiled.values():
            yield origin, DamagedZone("it cannot be found under its name")
    for origin in origins:
        try:
            for _ in check_zone(database, origin):
                pass
        except DamagedZone as damage:
            yield origin, damage
        else:
            if origin in disordered:
                yield origin, DamagedJournal()
