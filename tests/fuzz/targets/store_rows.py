"""Stored rows, nodes and chunks of the journal, as damage may leave them. Sorting and hashing must match Python."""

import runpy
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from secondaryd.downstream import packer
from secondaryd.store.data import digest, hashing, journal, node, rows
from secondaryd.store.data.keys import ID_SIZE, id_prefix
from secondaryd.store.data.plain_differences import compare_plain
from secondaryd.store.errors import DamagedJournal
from secondaryd.store.header import Header
from secondaryd.wire.constants import AXFR
from secondaryd.wire.message import Message, Question
from tests.fuzz.base import Base, join
from tests.fuzz.samples import BODY, MANY_TYPES, ORIGIN, zone
from tests.store.stores import load, open_store

SORTED, MERGED, HASHED, PACKED, JOURNAL = range(5)
HEAD = Message(question=Question(ORIGIN, AXFR))
DAMAGE = IndexError, ValueError  # See `checking.noticing_damage`.


def _plain(module):
    """The Python that a .pyx file takes the place of."""
    name = module.__name__.rpartition(".")[2]
    return SimpleNamespace(**runpy.run_path(str(Path(module.__file__).with_name(f"{name}.py"))))


def _outcome(function, *arguments):
    try:
        return function(*arguments)
    except DAMAGE:
        return "damaged"


class Target(Base):
    reads = """store/data/rows store/data/hashing store/data/digest store/data/keys store/data/plain_differences
        downstream/plain_nodes"""

    async def prepare(self):
        self.plain_rows = _plain(rows)
        self.plain_hashing = _plain(hashing)
        store = open_store(self.folder)
        self.cleanup.callback(store.database.close)
        await load(store, ORIGIN, zone(MANY_TYPES))
        await load(store, ORIGIN, zone(BODY + "Caps MX 1 Mail\n", 2))
        with store.read() as txn:
            self.prefix = id_prefix(txn.header(ORIGIN).generation)
            nodes = list(txn.nodes.items(self.prefix))
            chunks = [chunk for _, chunk in txn.journal.items(b"")]
            header = txn.zones.get(ORIGIN)
        packed = rows.packed(nodes)
        self.seeds = [join(SORTED, rows.packed(nodes[::-1] + nodes[:2])), join(PACKED, packed)]
        self.seeds += [join(MERGED, rows.packed(nodes[:4]), rows.packed(nodes[2:6]), b"", rows.packed(nodes[1::5]))]
        self.seeds += [join(mode, *row) for row in nodes for mode in (HASHED, PACKED)]
        self.seeds += [
            join(MERGED, rows.packed(nodes[1:]), rows.packed([(key, nodes[2][1]) for key, _ in nodes[1::2]]))
        ]
        self.seeds += [join(JOURNAL, *chunks), join(JOURNAL, header)]

    def feed(self, mode, pieces):
        mode %= 5
        if mode == SORTED:
            self._sort(pieces[0])
        elif mode == MERGED:
            self._merge(pieces)
            _outcome(compare_plain, pieces[0], 0, pieces[-1], 0, ORIGIN, [], [])
        elif mode == HASHED:
            self._hash(self.prefix + pieces[0][ID_SIZE:], pieces[-1])
        elif mode == PACKED:
            _pack(rows.packed([(pieces[0], pieces[1])]) if len(pieces) > 1 else pieces[0])
        else:
            _read_step(pieces)

    def _sort(self, data):
        """Keys of different generations have no order."""
        nodes = _outcome(lambda: list(rows.unpacked(data)))
        assert nodes == _outcome(lambda: list(self.plain_rows.unpacked(data)))
        assert _outcome(rows.surveyed, data) == _outcome(self.plain_rows.surveyed, data)
        if (total := _outcome(digest.of_rows, data, ORIGIN)) != "damaged":
            assert total == self.plain_hashing.sum_of_rows(data, ORIGIN)
        ordered = _outcome(rows.in_key_order, data)
        if nodes == "damaged" or all(key.startswith(self.prefix) for key, _ in nodes):
            assert ordered == _outcome(self.plain_rows.in_key_order, data)

    def _merge(self, runs):
        merged = _outcome(_merged, runs)
        with suppress(ValueError):
            keys = [[key for key, _ in rows.unpacked(run)] for run in runs]
            if all(run == sorted(run) and all(key.startswith(self.prefix) for key in run) for run in keys):
                assert merged == self.plain_rows.in_key_order(b"".join(runs))

    def _hash(self, key, stored):
        total = _outcome(digest.of_node, key, stored, ORIGIN)
        if total != "damaged":
            assert total == self.plain_hashing.sum_of_entries(key, 0, len(key), stored, 0, len(stored), ORIGIN)
            assert b"".join(node.entries(stored)) == stored


def _merged(runs):
    merger = rows.Merger(runs)
    return b"".join(iter(lambda: merger.take(100), b""))


def _messages(data):
    writer = packer.Packer(HEAD, 0)
    writer.add_nodes(data, ORIGIN)
    writer.finish()
    return writer.take()


def _pack(data):
    """A transfer hashes rows before it packs them, but knows whether the digest is right only at its end."""
    if _outcome(digest.of_rows, data, ORIGIN) != "damaged":
        _outcome(_messages, data)


def _read_step(chunks):
    """Chunks of earlier formats have no checksum."""
    Header.from_bytes(chunks[0])
    keys = [id_prefix(1) + bytes([min(number, 1), 0, 0, 0, number]) for number in range(9)]
    writer = packer.Packer(HEAD, 0)
    with suppress(DamagedJournal):
        for key, chunk in journal.framed(zip(keys, chunks, strict=False), 1, 2):
            journal.digest_change(key, chunk, ORIGIN)
            writer.add_chunk(chunk)
