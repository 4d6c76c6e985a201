"""Who may query each zone."""

from secondaryd.net.prefixes import Prefixes
from secondaryd.store import access
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import QUERY_ACCESS

MAX_REMEMBERED = 4096

# The verified TSIG key, if any, and the names in the client's verified certificate. All are in lower case.
Credentials = tuple[bytes | None, tuple[str, ...]]
ANONYMOUS: Credentials = None, ()
_Rule = tuple[bytes | None, str | None, Prefixes | None]


class QueryAccess:
    """The `allow_query` lists in one view of the store."""

    def __init__(self, txn: Txn) -> None:
        self._txn = txn
        self._digest_of = QUERY_ACCESS.raw(txn).get
        self._by_zone: dict[bytes, list[_Rule]] = {}
        self._by_digest: dict[bytes | None, list[_Rule]] = {None: [(None, None, None)]}

    def allows(self, origin: bytes, source: bytes, credentials: Credentials) -> bool:
        rules = self._by_zone.get(origin)
        if rules is None:
            rules = self._read(origin)
        for key, name, prefixes in rules:
            is_known = (key is None or key == credentials[0]) and (name is None or name in credentials[1])
            if is_known and (prefixes is None or prefixes.contains(source)):
                return True
        return False

    def _read(self, origin: bytes) -> list[_Rule]:
        """There are no more distinct lists than the configuration has, but there may be many more zones."""
        digest = self._digest_of(origin)
        if digest is not None and digest not in self._by_digest:
            self._by_digest[digest] = [
                (key, name, None if networks is None else Prefixes(networks))
                for key, name, networks in access.rules(self._txn, digest)
            ]
        if len(self._by_zone) >= MAX_REMEMBERED:
            self._by_zone.clear()
        rules = self._by_zone[origin] = self._by_digest[digest]
        return rules


def access_in(txn: Txn) -> QueryAccess | None:
    """None if anybody may query every zone."""
    return QueryAccess(txn) if access.is_in_use(txn) else None
