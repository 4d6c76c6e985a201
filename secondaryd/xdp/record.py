"""What a restart passes on. It is apart from the rest, which a daemon without XDP never loads."""

from typing import NamedTuple


class XdpRecord(NamedTuple):
    """An attachment, as one version describes it to the next. One that does not know its `layout` closes it."""

    layout: int
    descriptors: list[int]
    fields: bytes
