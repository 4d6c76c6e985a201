"""A reply reduced to what an authoritative server and a cache must agree on. No I/O."""

import os
from typing import NamedTuple

from secondaryd.content.masterfile.rdata import from_text
from secondaryd.content.masterfile.write import data_text
from secondaryd.wire.constants import CNAME, NXDOMAIN, SOA, TXT
from secondaryd.wire.message import Message, Question
from secondaryd.wire.name import is_within
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text, type_to_text


class Gist(NamedTuple):
    """`aliases` are the targets that were followed. `end` is the data or the denial, or None if the reply stops short.

    `ttl` is how long a cache will go on giving it.
    """

    aliases: tuple[bytes, ...]
    end: tuple[Record, ...] | str | None
    ttl: int | None

    @staticmethod
    def from_reply(reply: Message, question: Question, origin: bytes) -> "Gist":
        """It ends where an alias leaves the zone, since servers differ in whether they go on from there."""
        name, aliases = question.name.lower(), list[bytes]()
        targets = {record.owner.lower(): record.rdata.lower() for record in reply.answer if record.rtype == CNAME}
        while question.rtype != CNAME and name in targets and is_within(name, origin):
            aliases.append(name := targets.pop(name))
        rdatas = {
            canonical(one.rtype, one.rdata)
            for one in reply.answer
            if (one.owner.lower(), one.rtype) == (name, question.rtype)
        }
        soas = [record for record in reply.authority if record.rtype == SOA]
        end: tuple[Record, ...] | str | None = tuple(Record(name, question.rtype, 0, rdata) for rdata in sorted(rdatas))
        if not end:
            end = "NXDOMAIN" if reply.rcode == NXDOMAIN else f"no {type_to_text(question.rtype)}" if soas else None
        ttl = min((record.ttl for record in reply.answer + soas), default=None)
        return Gist(tuple(aliases), end if is_within(name, origin) else None, ttl)

    def agrees_with(self, authority: "Gist") -> bool:
        """Where an alias leads into a delegation, a resolver goes on, and the rest is not ours to judge."""
        if authority.end is None and authority.aliases:
            return self.aliases[: len(authority.aliases)] == authority.aliases
        return (self.aliases, self.end) == (authority.aliases, authority.end)

    def followed_by(self, rest: "Gist") -> "Gist":
        """For an alias that leads into another zone."""
        return Gist(self.aliases + rest.aliases, rest.end, self.ttl)

    def has(self, value: str) -> bool:
        """The quotes of a TXT record may be left out, and so may a name's last dot."""
        if not isinstance(self.end, tuple):
            return value == self.end
        return any(_is_written_as(record, value) for record in self.end)

    def to_text(self) -> str:
        end = ", ".join(map(data_text, self.end)) if isinstance(self.end, tuple) else self.end
        return " -> ".join(filter(None, [*map(name_to_text, self.aliases), end])) or "a referral"


def _is_written_as(record: Record, value: str) -> bool:
    if record.rtype == TXT:
        return value == data_text(record) or os.fsencode(value) == _joined_strings(record.rdata)
    try:
        return canonical(record.rtype, from_text(record.rtype, value)) == record.rdata
    except ValueError:
        return False


def _joined_strings(rdata: bytes) -> bytes:
    strings = []
    while rdata:
        strings.append(rdata[1 : 1 + rdata[0]])
        rdata = rdata[1 + rdata[0] :]
    return b"".join(strings)
