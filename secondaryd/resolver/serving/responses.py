"""What a query may ask, and how a result becomes its response."""

from typing import NamedTuple

from secondaryd.resolver.request import Request
from secondaryd.resolver.result import Result
from secondaryd.wire.constants import (
    AD,
    ANY,
    AXFR,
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
    RA,
    REFUSED,
    TC,
    TSIG,
)
from secondaryd.wire.ede import EDE_NOT_SUPPORTED, MAX_TEXT, extended_error
from secondaryd.wire.message import Message, Question, TooLarge
from secondaryd.wire.rdata import is_meta

_PADDING_BLOCK = 468  # RFC 8467 §4.1


class ResponseSettings(NamedTuple):
    """The settings that shape a response."""

    payload: int = 1232
    idle: float = 10.0
    nsid: str | None = None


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
    dnssec_ok = bool(query.edns and query.edns.dnssec_ok)
    authentic = result.secure and (dnssec_ok or query.flags & AD)  # RFC 6840 §5.8
    options = _options(request, result, settings)
    response = query.reply(result.rcode, *options, flags=RA | AD if authentic else RA, payload=settings.payload)
    # In lower case, so that owners compress against it and then follow whatever case a client gives it.
    response.question = question._replace(name=question.name.lower())
    response.answer, response.authority = result.sections(question.rtype, dnssec_ok)
    room = _room(request, settings.payload)
    try:
        wire = response.to_wire(room)
    except TooLarge:
        response = query.reply(result.rcode, flags=RA | TC, payload=settings.payload)
        wire = response.to_wire()
    if request.client.transport in ("tls", "https") and query.option(OPTION_PADDING) is not None:
        wire = _padded(response, wire, room)
    return wire[:HEADER_SIZE] + question.name + wire[HEADER_SIZE + len(question.name) :]


def _room(request: Request, payload: int) -> int:
    edns = request.message.edns
    datagram = max(512, min(payload, edns.payload)) if edns else 512
    return (datagram if request.client.transport == "udp" else MAX_MESSAGE) - (request.tsig.size if request.tsig else 0)


def _options(request: Request, result: Result, settings: ResponseSettings) -> list[tuple[int, bytes]]:
    query, options = request.message, []
    if result.error:
        options.append(extended_error(result.error[0], result.error[1][:MAX_TEXT]))
    if settings.nsid and query.option(OPTION_NSID) is not None:
        options.append((OPTION_NSID, settings.nsid.encode()))
    if request.client.transport in ("tcp", "tls") and query.option(OPTION_KEEPALIVE) is not None:
        options.append((OPTION_KEEPALIVE, min(0xFFFF, int(settings.idle * 10)).to_bytes(2)))
    return options


def _padded(response: Message, wire: bytes, room: int) -> bytes:
    padding = -(len(wire) + 4) % _PADDING_BLOCK
    if response.edns is None or len(wire) + 4 + padding > room:
        return wire
    response.edns = response.edns._replace(options=(*response.edns.options, (OPTION_PADDING, bytes(padding))))
    return response.to_wire()
