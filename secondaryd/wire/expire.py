"""EXPIRE messages (draft-powers-dnsop-expire-00 §4), and our scope option."""

from enum import IntEnum
from typing import NamedTuple

from secondaryd.wire.constants import CLASS_NONE, IN, SOA
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.name import is_wildcard
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.record import Malformed, Record, Soa

OPCODE = 15
OPTION_SCOPE = 65430  # From the range for local use (RFC 6891 §9).


class Scope(IntEnum):
    """How much a message deletes. The number is the scope option's one byte."""

    RRSET = 0
    NAME = 1
    SUBTREE = 2


_OPTIONS = {scope: ((OPTION_SCOPE, bytes([scope])),) if scope else () for scope in Scope}
_SCOPES = {bytes([scope]): scope for scope in Scope}


class Expire(NamedTuple):
    """What a message asks for. Names are in lower case. `zone` and `serial` are its SOA's, if it has one."""

    name: bytes
    rtype: int
    scope: Scope = Scope.RRSET
    zone: bytes | None = None
    serial: int | None = None


def can_expire(name: bytes, rtype: int) -> bool:
    """A wildcard (§4.6) or a meta type (RFC 6895 §3.1) names no RRset in a cache."""
    return not (is_wildcard(name) or is_meta(rtype))


def scope_options(scope: Scope) -> tuple[tuple[int, bytes], ...]:
    """The EDNS options that ask for a scope, or echo it."""
    return _OPTIONS[scope]


def build(
    name: bytes, rtype: int, scope: Scope = Scope.RRSET, soa: Record | None = None, opcode: int = OPCODE
) -> Message:
    """A message without ID or signature. It always has EDNS, so that a refusal can say why."""
    return Message(
        question=Question(name, rtype, CLASS_NONE),
        opcode=opcode,
        additional=[soa] if soa else [],
        edns=Edns(options=_OPTIONS[scope]),
    )


def is_discarded(message: Message) -> bool:
    """Whether a receiver must drop it in silence (§4.3, §4.6)."""
    question = message.question
    return question is not None and not (question.rclass == CLASS_NONE and can_expire(question.name, question.rtype))


def parse(message: Message) -> Expire:
    """Raises Malformed."""
    if (question := message.question) is None:
        raise Malformed("an EXPIRE message has one question")
    name, scope = question.name.lower(), scope_of(message)
    soa = soa_of(message)
    if soa is None:
        return Expire(name, question.rtype, scope)
    return Expire(name, question.rtype, scope, soa.owner.lower(), Soa.from_rdata(soa.rdata).serial)


def soa_of(message: Message) -> Record | None:
    """Raises Malformed."""
    found = [record for record in message.additional if record.rtype == SOA]
    if len(found) > 1 or (found and found[0].rclass not in (IN, CLASS_NONE)):
        raise Malformed("an EXPIRE message has at most one SOA record, of class IN")
    return found[0] if found else None


def scope_of(message: Message) -> Scope:
    """The scope that a request asks for, or that a reply says was applied. An unknown one widens nothing."""
    return _SCOPES.get(message.option(OPTION_SCOPE) or b"", Scope.RRSET)
