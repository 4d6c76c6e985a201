"""Small zones from text, and the flushes that lie between two of them."""

from secondaryd.fanout.plan.flush import Flush
from secondaryd.fanout.plan.needs import needs
from secondaryd.store.data.diff import change_between
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors
from secondaryd.wire.text import name_from_text, type_from_text
from tests.store.stores import records_of

ZONE = "fan.test."
ORIGIN = name_from_text(ZONE)


def text_of(body, serial=1, timers="3600 600 604800 300"):
    """Lines may be separated by semicolons."""
    lines = "\n".join(line.strip() for line in body.split(";"))
    return f"@ SOA ns admin {serial} {timers}\n@ NS ns\nns A 127.0.0.1\n{lines}\n"


def version(body, serial=1, **soa):
    return records_of(ZONE, text_of(body, serial, **soa))


def needs_between(old, new, planner=needs):
    names = {name for record in new for name in ancestors(record.owner.lower())}
    return planner(change_between(ORIGIN, old, new), names.__contains__)


def name(relative):
    return ORIGIN if relative == "@" else name_from_text(relative, ORIGIN)


def flush(text, **fields):
    """From "www A" or "www A subtree"."""
    owner, rtype, *scope = text.split()
    return Flush(name(owner), type_from_text(rtype), Scope[scope[0].upper()] if scope else Scope.RRSET, **fields)


def targets(flushes):
    return {each[:3] for each in flushes}
