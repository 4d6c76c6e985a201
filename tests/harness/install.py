"""A copy of the program that a test can upgrade, or break, while a daemon runs from it."""

import shutil
from pathlib import Path

import secondaryd
from secondaryd.store.lmdb.database import FORMAT

_SWAP_TABLES = """

def migrate(txn):
    zones, garbage = list(txn.garbage.items()), list(txn.zones.items())
    for table, rows in (txn.zones, zones), (txn.garbage, garbage):
        table.clear()
        for key, value in rows:
            table.put(key, value)
    txn.set_number(b"format", FORMAT)
"""


class Install:
    """`wrapper` goes before a command that is to use it."""

    def __init__(self, folder: Path) -> None:
        self._package, self._originals = folder / "secondaryd", {}
        shutil.copytree(secondaryd.__path__[0], self._package, ignore=shutil.ignore_patterns("*.c", "*.html"))
        self.wrapper = "env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={folder}"

    def edit(self, name: str, old: str = "", new: str = "") -> None:
        """Replace some text in a module, or with no `old`, add some at its end."""
        text = (path := self._package / name).read_text()
        self._originals.setdefault(path, text)
        assert old in text
        path.write_text(text.replace(old, new) if old else text + new)

    def revert(self) -> None:
        for path, text in self._originals.items():
            path.write_text(text)

    def remove(self) -> None:
        shutil.rmtree(self._package)

    def upgrade(self) -> None:
        """To version 99, whose store has a format in which this one would find no zone."""
        self.edit("__init__.py", new='__version__ = "99"\n')
        self.edit("store/lmdb/database.py", f"FORMAT = {FORMAT}\n", f"FORMAT = {FORMAT + 1}  # Later\n")
        self.edit("store/lmdb/transaction.py", 'zones = Table(raw, dbs["zones"])', 'zones = Table(raw, dbs["garbage"])')
        self.edit(
            "store/lmdb/transaction.py", 'garbage = Table(raw, dbs["garbage"])', 'garbage = Table(raw, dbs["zones"])'
        )
        cursor = "        fastest = self._pages.cursor("
        self.edit(
            "store/lmdb/transaction.py", cursor, f'        table = "garbage" if table == "zones" else table\n{cursor}'
        )
        self.edit("store/migration.py", new=_SWAP_TABLES)
