from secondaryd.content.masterfile.read import read_zone
from secondaryd.content.masterfile.write import to_line
from secondaryd.wire.name import sort_key

ORIGIN = b"\7example\0"
APEX = "$TTL 1h\n@ SOA ns hostmaster 1 1h 10m 2w 5m\n  NS ns\n"


def records(folder, content, origin=ORIGIN):
    path = folder / "main.zone"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_zone(path, origin))


def lines(folder, content):
    """The records that follow APEX, with single spaces and no class."""
    return [to_line(one).replace("\tIN\t", " ").replace("\t", " ") for one in records(folder, APEX + content)[2:]]


def in_order(found):
    """As the checks on a whole zone want them."""
    ordered = sorted(found, key=lambda record: sort_key(record.owner))
    return lambda: ordered
