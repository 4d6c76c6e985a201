"""The packer's short cut for plain nodes. It exists only as `plain_nodes.pyx`: uncompiled, the packer does it all."""

from secondaryd.wire.writer import Writer


def append_plain(writer: Writer, rows: bytes, at: int, origin: bytes, full: int) -> tuple[int, int]:
    """Append the records of any number of whole rows from `rows[at:]`, while the message stays within `full` bytes.

    It returns where the first row that it left starts, and how many records it appended.
    """
    return at, 0
