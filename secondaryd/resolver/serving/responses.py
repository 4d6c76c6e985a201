"""What a query may ask, and how a result becomes its response."""

from typing import NamedTuple

from secondaryd.resolver.request import Request
from secondaryd.resolver.result import Result
from secondaryd.wire.constants import (
    AA,
    AAAA,
    AD,
    ANY,
    AXFR,
    CD,
    DEFAULT_PAYLOAD,
    FORMERR,
    HEADER_SIZE,
    IN,
    IXFR,
    MAX_MESSAGE,
    NOTIMP,
    OPT,
    OPTION_KEEPALIVE,
    OPTION_NSID,
    OPTION_PADDING,
    PADDING_BLOCK,
    QR,
    RA,
    RD,
    REFUSED,
    TC,
    TSIG,
    A,
)
from secondaryd.wire.ede import EDE_NOT_SUPPORTED, MAX_TEXT, extended_error
from secondaryd.wire.message import Edns, Question, write_message
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.record import Record

_make = tuple.__new__  # A named tuple's own constructor is written in Python.


class ResponseSettings(NamedTuple):
    """The settings that shape a response."""

    payload: int = DEFAULT_PAYLOAD
    idle: float = 10.0
    nsid: str | None = None
    rotate: bool = False


def rejection(request: Request) -> bytes | None:
    """The reply to a query that is not for a resolver to answer."""
    question = request.message.question
    if question is None or question.rtype in (OPT, TSIG):
        return request.reply(FORMERR, flags=RA)
    if question.rclass != IN or question.rtype in (AXFR, IXFR):
        return request.reply(REFUSED, extended_error(EDE_NOT_SUPPORTED), flags=RA)
    if is_meta(question.rtype) and question.rtype != ANY:
        return request.reply(NOTIMP, extended_error(EDE_NOT_SUPPORTED), flags=RA)
    return None


def render(request: Request, question: Question, result: Result, settings: ResponseSettings) -> bytes:
    """Unsigned, and truncated if it must be."""
    query = request.message
    edns = None
    dnssec_ok = query.edns is not None and query.edns.dnssec_ok
    flags = QR | RA | query.flags & (RD | CD) | (AA if result.authoritative else 0)
    authentic = AD if result.secure and (dnssec_ok or query.flags & AD) else 0  # RFC 6840 §5.8
    if query.edns is not None:
        edns = _make(Edns, (settings.payload, dnssec_ok, _options(request, result, settings), 0))
    # In lower case, so that owners compress against it and then follow whatever case a client gives it.
    name = question.name
    folded = _make(Question, (name.lower(), question.rtype, question.rclass))
    answer, authority = result.sections(question.rtype, dnssec_ok)
    if settings.rotate and len(answer) > 1:
        answer = _rotated(answer, query.id)
    room = _room(request, settings.payload)
    wire = write_message(query.id, flags | authentic, folded, (answer, authority, []), edns, result.rcode, room)
    if wire is None:
        flags, authentic, answer, authority, edns = flags | TC, 0, [], [], edns and edns._replace(options=())
        wire = write_message(query.id, flags, folded, ([], [], []), edns, result.rcode, MAX_MESSAGE) or b""
    if edns and request.client.transport in ("tls", "https") and query.option(OPTION_PADDING) is not None:
        edns = edns._replace(options=(*edns.options, (OPTION_PADDING, bytes(-(len(wire) + 4) % PADDING_BLOCK))))
        wire = (
            write_message(query.id, flags | authentic, folded, (answer, authority, []), edns, result.rcode, room)
            or wire
        )
    return wire if name == folded.name else wire[:HEADER_SIZE] + name + wire[HEADER_SIZE + len(name) :]


def _rotated(answer: list[Record], ident: int) -> list[Record]:
    """The query's ID picks the first address, so that a cached response can be turned to the same order."""
    indexes = [index for index in range(len(answer)) if answer[index].rtype in (A, AAAA)]
    if len(indexes) < 2:
        return answer
    start, end, first = indexes[0], indexes[-1] + 1, indexes[ident % len(indexes)]
    return answer[:start] + answer[first:end] + answer[start:first] + answer[end:]


def _room(request: Request, payload: int) -> int:
    edns = request.message.edns
    datagram = max(512, min(payload, edns.payload)) if edns else 512
    return (datagram if request.client.transport == "udp" else MAX_MESSAGE) - (request.tsig.size if request.tsig else 0)


def _options(request: Request, result: Result, settings: ResponseSettings) -> tuple[tuple[int, bytes], ...]:
    query = request.message
    options = []
    if result.error:
        options.append(extended_error(result.error[0], result.error[1][:MAX_TEXT]))
    if settings.nsid and query.option(OPTION_NSID) is not None:
        options.append((OPTION_NSID, settings.nsid.encode()))
    if request.client.transport in ("tcp", "tls") and query.option(OPTION_KEEPALIVE) is not None:
        options.append((OPTION_KEEPALIVE, min(0xFFFF, int(settings.idle * 10)).to_bytes(2)))
    return tuple(options)


def bare_reply(packet: bytes, rcode: int) -> bytes:
    """A header alone, with the request's ID, opcode and RD."""
    return packet[:2] + bytes([0x80 | packet[2] & 0x79, rcode]) + bytes(8)
