"""Headers, EDNS and its options, and rate limiting."""

from array import array

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import pytest
import trio

from secondaryd.answer.codes import DROP, FOR_MAIN
from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateLimiter, RateRule
from secondaryd.answer.responder import Responder
from secondaryd.store.zone_list import enrol
from secondaryd.wire.message import Edns, Message, Question
from tests.store.stores import ask, respond, wire

SOA = Question(wire("example."), 6)
SECRET = bytes.fromhex("e5e973e5a6b2a43f48e7dc849e37bfcf")


def query(*options, question=SOA, **fields):
    return Message(1, question=question, edns=Edns(options=options), **fields).to_wire()


def reply_to(store, packet, **how):
    return Message.from_wire(respond(store, packet, **how))


@pytest.mark.parametrize(
    ("packet", "rcode", "has_edns"),
    [
        (Message(question=SOA, edns=Edns(version=1, options=((100, b""),))).to_wire(), 16, True),
        (query((100, b"x")), 0, True),
        (Message(flags=0x0040, question=SOA).to_wire(), 0, False),
        (Message(opcode=15).to_wire(), 4, False),
        (query(opcode=15, question=SOA._replace(rclass=254)), 4, True),
        (query(opcode=5), 4, True),
        (query(question=SOA._replace(rtype=1000)), 0, True),
        (query(question=SOA._replace(rtype=253)), 4, True),
        (query(question=SOA._replace(rclass=3)), 5, True),
        (query(question=None), 1, True),
        (query() + b"x", 0, True),
        (query()[:20], 1, False),
        (query(additional=[Edns().to_record()]), 1, True),
        (query((10, b"short")), 1, True),
        (query((19, b"x")), 1, True),
    ],
)
async def test_odd_queries_are_answered_as_rfc_8906_asks(serve, packet, rcode, has_edns):
    reply = reply_to(await serve(""), packet)
    assert (reply.rcode, reply.edns is not None, reply.opcode) == (rcode, has_edns, packet[2] >> 3)
    assert not reply.flags & 0x0040
    assert reply.option(100) is None
    assert not reply.edns or reply.edns.version == 0


@pytest.mark.parametrize(
    ("packet", "result"),
    [
        (b"short", DROP),
        (query(flags=0x8000), DROP),
        (query(opcode=4), FOR_MAIN),
        (query(question=SOA._replace(rtype=252)), FOR_MAIN),
    ],
)
async def test_what_a_worker_does_not_answer(serve, packet, result):
    assert respond(await serve(""), packet) == result


async def test_the_expire_option_counts_down_and_then_the_zone_dies(serve, autojump_clock):
    store = await serve("", deadline=trio.current_time() + 100.5)
    assert reply_to(store, query()).option(9) is None
    await trio.sleep(40)
    assert reply_to(store, query((9, b""), question=Question(wire("absent.example."), 1))).option(9) == (60).to_bytes(4)
    assert reply_to(store, query((9, b""), question=Question(wire("other."), 1))).option(9) is None
    await trio.sleep(60.5)
    dead = reply_to(store, query((9, b""), (19, b"")))
    assert (dead.rcode, dead.answer, dead.edns.options) == (2, [], ((15, b"\0\x18"),))


async def test_a_primary_zone_offers_its_soa_field(serve):
    assert reply_to(await serve(""), query((9, b""))).option(9) == (86400).to_bytes(4)


async def test_a_zone_that_is_not_loaded_is_not_ready(serve):
    store = await serve("")
    await store.write(lambda txn: enrol(txn, [wire("new.example.")]))
    reply = reply_to(store, query(question=Question(wire("x.new.example."), 1)))
    assert (reply.rcode, reply.option(15)) == (2, b"\0\x0e")


@pytest.mark.parametrize(("payload", "options"), [(512, 0), (1232, 1)])
async def test_an_nsid_that_would_overfill_even_an_empty_reply_is_left_out(serve, payload, options):
    store, name = await serve(""), f"{'a' * 60}." * 4 + "example."
    asked = {"use_edns": 0, "payload": payload, "options": [dns.edns.GenericOption(3, b"")]}
    reply = ask(store, name, "A", responder=Responder(Policy(nsid=bytes(250))), **asked)
    assert (reply.rcode(), len(reply.authority), len(reply.options)) == (dns.rcode.NXDOMAIN, 1, options)


async def test_nsid_zoneversion_and_keepalive(serve):
    store, packet = await serve(""), query((3, b""), (19, b""), (11, b""))
    responder = Responder(Policy(nsid=b"here", tcp_idle=7))
    assert dict(reply_to(store, packet, responder=responder).edns.options) == {3: b"here", 19: b"\1\0\0\0\0\7"}
    assert reply_to(store, packet, responder=responder, tcp=True).option(11) == b"\0\x46"


async def test_cookies_are_those_of_rfc_9018_and_last_an_hour(serve):
    store, client, made = await serve(""), bytes.fromhex("2464c4abcf10c957"), 1559731985
    how = {"responder": Responder(Policy(cookie_secret=SECRET)), "source": bytes([198, 51, 100, 100])}
    cookie = reply_to(store, query((10, client)), wall=made, **how).option(10)
    assert cookie.hex() == "2464c4abcf10c957010000005cf79f111f8130c3eee29480"
    check = query((10, cookie), question=None)
    rcodes = [reply_to(store, check, wall=made + age, **how).rcode for age in (-301, -300, 3600, 3601)]
    assert rcodes == [23, 0, 0, 23]
    assert reply_to(store, check, wall=made, responder=how["responder"]).rcode == 23


async def test_a_cookie_made_with_the_spare_secret_is_accepted_and_replaced(serve):
    """RFC 9018 appendix A.4."""
    old, new = map(bytes.fromhex, ("dd3bdf9344b678b185a6f5cb60fca715", "445536bcd2513298075a5d379663c962"))
    store, how = await serve(""), {"source": bytes.fromhex("20010db80220000159ded0f4876982b8"), "wall": 1559741961}
    check = query((10, bytes.fromhex("22681ab97d52c298010000005cf7c57926556bd0934c72f8")), question=None)
    reply = reply_to(store, check, responder=Responder(Policy(cookie_secret=new, spare_cookie_secret=old)), **how)
    assert (reply.rcode, reply.option(10).hex()) == (0, "22681ab97d52c298010000005cf7c609a6bb79d16625507a")
    assert reply_to(store, check, responder=Responder(Policy(cookie_secret=new)), **how).rcode == 23


def limited(**rule):
    table = memoryview(array("q", bytes(8 << 12)))
    return Responder(Policy(cookie_secret=SECRET), None, RateLimiter(RateRule(5, **rule), SECRET, table))


def fates(store, responder, packets, **how):
    replies = [respond(store, packet, responder=responder, **how) for packet in packets]
    return "".join("." if reply == DROP else "t" if reply[2] & 2 else "A" for reply in replies)


async def test_like_responses_to_one_network_are_limited_with_slip(serve, autojump_clock):
    store, responder = await serve("*.wild A 192.0.2.1\n"), limited(exempt=((bytes([10, 0, 0, 0]), 9),))
    assert fates(store, responder, [query()] * 9) == "AAAAA.t.t"
    assert fates(store, responder, [query()], source=bytes([127, 0, 0, 200])) == "."
    assert fates(store, responder, [query()], source=bytes([127, 0, 1, 1])) == "A"
    assert fates(store, responder, [query()] * 6, source=bytes([10, 127, 0, 1])) == "AAAAAA"
    assert fates(store, responder, [query()] * 6, source=bytes([10, 128, 0, 1])) == "AAAAA."
    assert fates(store, responder, [query()], tcp=True) == "A"
    for parent in "example.", "wild.example.", "other.":
        flood = [query(question=Question(wire(f"r{n}.{parent}"), 1)) for n in range(7)]
        assert fates(store, responder, flood) == "AAAAA.t"
    transfers = [
        respond(store, query(question=SOA._replace(rtype=251)), responder=responder, source=bytes(4)) for _ in range(7)
    ]
    assert transfers == [FOR_MAIN] * 5 + [DROP] * 2
    await trio.sleep(1)
    assert fates(store, responder, [query()]) == "A"


async def test_a_good_cookie_is_not_limited(serve, autojump_clock):
    store, responder = await serve(""), limited(slip=0)
    cookie = reply_to(store, query((10, bytes(8))), responder=responder).option(10)
    assert fates(store, responder, [query((10, bytes(8)))] * 7) == "AAAA..."
    assert fates(store, responder, [query((10, cookie))] * 7) == "AAAAAAA"


async def test_rd_and_cd_are_copied_and_ad_is_not(serve):
    reply = ask(await serve(""), "example.", "SOA", flags=dns.flags.RD | dns.flags.CD | dns.flags.AD)
    assert dns.flags.to_text(reply.flags) == "QR AA RD CD"
