"""The fingerprint of the file that each primary zone was read from.

The stored value is the served version's id (6), then the file's SHA-256.
"""

from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.header import FOREVER
from secondaryd.store.lmdb.database import FORMAT
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.migration import old_header
from secondaryd.store.tables import FINGERPRINTS


def stored_fingerprint(txn: Txn, origin: bytes) -> bytes | None:
    """In a store of any format."""
    header = old_header(txn, origin) if txn.number(b"format") < FORMAT else txn.header(origin)
    stored = FINGERPRINTS.get(txn, origin)
    if not header or header.deadline != FOREVER or header.needs_transfer:
        return None
    return stored[ID_SIZE:] if stored and stored.startswith(id_prefix(header.version)) else None


def store_fingerprint(txn: Txn, origin: bytes, version: int, digest: bytes) -> None:
    if (header := txn.header(origin)) and header.version == version:
        FINGERPRINTS.put(txn, origin, id_prefix(version) + digest)
