"""Each zone's `allow_query`. It commits with the zone, so that no worker knows one without the other.

A zone that anybody may query has no row. The others have a digest, under which each distinct list is stored once.
"""

import marshal
from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING

from secondaryd.net.prefixes import pack_networks
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import QUERY_ACCESS, QUERY_LISTS

if TYPE_CHECKING:  # Workers load this module, and start sooner without that one.
    from secondaryd.net.acl import Acl


# The key and the certificate name that are needed, if any; and the prefixes for `Prefixes`, or None for any address.
PackedRule = tuple[bytes | None, str | None, tuple[tuple[bytes, int], ...] | None]


def save(txn: Txn, zones: "Iterable[tuple[bytes, Acl | None]]") -> None:
    table = QUERY_ACCESS.raw(txn)
    has_rows = is_in_use(txn)
    digests: dict[int, bytes] = {}
    for origin, acl in zones:
        if acl is None:
            if has_rows:
                table.delete(origin)
            continue
        if id(acl) not in digests:
            digest, packed = _stored_form(acl)
            digests[id(acl)] = digest
            QUERY_LISTS.raw(txn).put(digest, packed)
        table.put(origin, digests[id(acl)])


def is_stored(txn: Txn, origin: bytes, acl: "Acl | None") -> bool:
    return QUERY_ACCESS.get(txn, origin) == (None if acl is None else _stored_form(acl)[0])


@lru_cache(maxsize=64)
def _stored_form(acl: "Acl") -> tuple[bytes, bytes]:
    packed = marshal.dumps(_packed(acl), 2)
    return sha256(packed).digest()[:16], packed


def clear(txn: Txn) -> None:
    QUERY_ACCESS.raw(txn).clear()
    QUERY_LISTS.raw(txn).clear()


def _packed(acl: "Acl") -> list[PackedRule]:
    packed: list[PackedRule] = []
    for needs in dict.fromkeys((rule.key_name, rule.client_name) for rule in acl.rules):
        networks = [rule.network for rule in acl.rules if (rule.key_name, rule.client_name) == needs]
        packed.append((*needs, None if None in networks else pack_networks(filter(None, networks))))
    return packed


def is_in_use(txn: Txn) -> bool:
    return any(QUERY_ACCESS.raw(txn).items())


def rules(txn: Txn, digest: bytes) -> list[PackedRule]:
    stored = QUERY_LISTS.raw(txn).get(digest)
    return marshal.loads(stored) if stored else []
