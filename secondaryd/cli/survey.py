"""Ask any servers for a zone's serial and time left, and diagnose their replies."""

from collections.abc import Mapping, Sequence
from typing import Literal

import trio
from msgspec import Struct

from secondaryd.config.schema import Remote
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers.link import Link
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import offered, question
from secondaryd.report.readable import span
from secondaryd.wire import constants
from secondaryd.wire.ede import EDE_INVALID_DATA, ExtendedError, outcome_in_words
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed, Soa
from secondaryd.wire.serial import is_newer

_AT_ONCE = 64
_ROUNDING = 2  # Seconds by which two honest timers can differ, read a moment apart.


class SerialSample(Struct, kw_only=True):
    """What one server said: an SOA record or an error. `left` is its RFC 7314 expire timer, if it gave one."""

    soa: Soa | None = None
    left: int | None = None
    error: str | None = None
    expired: bool = False


class Diagnosis(Struct):
    kind: Literal["not-serving", "lags", "no-expire-option", "stretches"]
    text: str


def remote_at(address: Endpoint, known: Mapping[Endpoint, Remote]) -> Remote:
    return known.get(address) or Remote(str(address), address)


async def read(peers: Peers, server: Remote, zone: bytes, timeout: float) -> SerialSample:
    link = Link(peers.dialer, Route.for_queries(server), timeout, udp_share=1)
    peer = peers.at(server.address)
    try:
        reply = await peer.ask(question(zone, constants.SOA, edns=True), link, server.key)
        if reply.rcode in (constants.FORMERR, constants.NOTIMP):
            reply = await peer.ask(question(zone, constants.SOA, edns=False), link, server.key)
        return _sample_from(reply, zone)
    except (ExchangeError, Malformed) as error:
        return SerialSample(error=str(error))


def read_all(servers: Sequence[Remote], zone: bytes, timeout: float) -> list[SerialSample]:
    """Ask all at once, so that their timers can be compared."""
    samples: dict[Remote, SerialSample] = {}
    limit = trio.Semaphore(_AT_ONCE)
    peers = Peers()

    async def one(server: Remote) -> None:
        async with limit:
            samples[server] = await read(peers, server, zone, timeout)

    async def every() -> None:
        async with trio.open_nursery() as nursery:
            for server in set(servers):
                nursery.start_soon(one, server)

    trio.run(every)
    return [samples[server] for server in servers]


def _sample_from(reply: Message, zone: bytes) -> SerialSample:
    if reply.rcode:
        error = ExtendedError.from_message(reply)
        expired = reply.rcode == constants.SERVFAIL and error is not None and error.code == EDE_INVALID_DATA
        words = "SERVFAIL: the zone has expired" if expired else outcome_in_words(reply)
        return SerialSample(error=words, expired=expired)
    records = [record for record in reply.answer if record.rtype == constants.SOA and record.owner.lower() == zone]
    if not reply.flags & constants.AA:
        return SerialSample(error="not authoritative for the zone")
    if not records:
        return SerialSample(error="has no zone of exactly that name")
    return SerialSample(soa=Soa.from_rdata(records[0].rdata), left=offered(reply))


def diagnose(samples: Sequence[SerialSample]) -> list[list[Diagnosis]]:
    """The diagnoses for each server. Upstreams must come before the servers that they feed."""
    newest = None
    for sample in samples:
        if sample.soa and (newest is None or is_newer(sample.soa.serial, newest)):
            newest = sample.soa.serial
    return [_diagnose_one(sample, samples[:at], newest or 0) for at, sample in enumerate(samples)]


def _diagnose_one(sample: SerialSample, upstream: Sequence[SerialSample], newest: int) -> list[Diagnosis]:
    soa = sample.soa
    if soa is None:
        return [Diagnosis("not-serving", sample.error or "")]
    diagnoses = []
    if soa.serial != newest:
        diagnoses.append(Diagnosis("lags", f"lags: the newest serial is {newest}"))
    if sample.left is None:
        diagnoses.append(
            Diagnosis("no-expire-option", "gives no EDNS EXPIRE, so servers behind it outlive the deadline")
        )
    elif excess := _excess_time(sample.left, soa, upstream):
        diagnoses.append(Diagnosis("stretches", f"stretches the deadline: {excess}"))
    return diagnoses


def _excess_time(left: int, soa: Soa, upstream: Sequence[SerialSample]) -> str | None:
    """By how much a timer exceeds its upstreams'. Two secondaries of one primary may differ by up to SOA refresh."""
    if left > soa.expire:
        return f"{span(left - soa.expire)} more than SOA expire allows"
    if any(sample.soa and sample.left is None for sample in upstream):
        return None  # An upstream without EDNS EXPIRE may be the one that added the time.
    known = [sample.left or 0 for sample in upstream if sample.soa or sample.expired]
    if known and left > max(known) + soa.refresh + _ROUNDING:
        return f"{span(left - max(known))} more than any server listed before it"
    return None
