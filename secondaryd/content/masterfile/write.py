"""Records as the lines of a zone file."""

from functools import lru_cache

from secondaryd.content.masterfile import rdata
from secondaryd.content.masterfile.fields import type_name
from secondaryd.wire.constants import IN
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

_owner_text = lru_cache(maxsize=4)(name_to_text)


def to_line(record: Record) -> str:
    """Printable ASCII, with no line end."""
    rclass = "IN" if record.rclass == IN else f"CLASS{record.rclass}"
    return f"{_owner_text(record.owner)}\t{record.ttl}\t{rclass}\t{type_name(record.rtype)}\t{data_text(record)}"


def data_text(record: Record) -> str:
    """Odd RDATA takes the generic form (RFC 3597), so nothing is lost."""
    text = rdata.to_text(record.rtype, record.rdata) if record.rclass == IN else None
    return text or f"\\# {len(record.rdata)} {record.rdata.hex()}".rstrip()
