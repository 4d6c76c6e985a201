"""What clients get. Most questions are asked three times: resolved, from the cache, and from a cached response."""

import random

import dns.edns
import dns.flags
import dns.message
import dns.rdatatype
import pytest
import trio
import trio.testing

from secondaryd.net.client import Client
from secondaryd.resolver.serving.pending import MIN_WAIT
from secondaryd.wire.message import Message
from tests.resolver.rig import BY_KEY, SERIAL, SPARE_KEY, absolute, expire, option, query, verdict

TCP, TLS = Client("127.0.0.1", "tcp"), Client("127.0.0.1", "tls")
RD, AD, CD = dns.flags.RD, dns.flags.AD, dns.flags.CD


async def thrice(rig, question, *client, **options):
    """The one reply that all three give."""
    packet = query(question, **options).to_wire()
    (reply,) = {await rig.send_wire(packet, *client) for _ in range(3)}
    return dns.message.from_wire(reply)


def types(section):
    return [dns.rdatatype.to_text(rrset.rdtype) for rrset in section]


async def test_ttls_count_down_and_the_answer_ends_with_them(autojump_clock, start):
    rig = await start()
    assert (await thrice(rig, "brief A")).answer[0].ttl == 5
    for left in 4, 3, 2, 1:
        await trio.sleep(1)
        assert (await rig.ask("brief A")).answer[0].ttl == left
    assert (rig.service.responses.hits, len(rig.authority.asked)) == (5, 1)
    await trio.sleep(1)
    assert not await rig.holds("brief A")


async def test_a_denial_counts_down_too(autojump_clock, start):
    rig = await start()
    await thrice(rig, "absent A")
    await trio.sleep(100)
    reply = await rig.ask("absent A")
    assert (verdict(reply), reply.authority[0].ttl, rig.service.responses.hits) == (("NXDOMAIN",), 200, 2)


async def test_each_client_gets_its_own_id_and_case(start):
    rig = await start()
    for ident, name in enumerate(["wWw", "WWW", "Www", "www"]):
        reply = await rig.ask(f"{name} A", id=ident)
        assert (reply.id, reply.question[0].name[0], reply.answer[0].name[0]) == (ident, name.encode(), name.encode())
    assert (rig.count("queries"), rig.count("cache_hits")) == (4, 3)


async def test_types_that_differ_like_letters_stay_apart(start):
    rig = await start()
    await rig.warm("www TYPE65")
    assert (await rig.ask("www TYPE97")).question[0].rdtype == 97


@pytest.mark.parametrize("signed", [False, True])
async def test_ad_cd_and_do(autojump_clock, start, signed):
    rig = await start(signed=signed)
    for flags in RD, RD | AD, RD | CD, 0:
        for dnssec_ok in False, True:
            reply = await thrice(rig, "www A", flags=flags, use_edns=0, want_dnssec=dnssec_ok)
            authentic = AD if signed and (dnssec_ok or flags & AD) and not flags & CD else 0
            assert reply.flags == dns.flags.QR | dns.flags.RA | flags & ~AD | authentic
            assert types(reply.answer) == ["A", "RRSIG"][: 1 + (signed and dnssec_ok)]
            assert bool(reply.ednsflags & dns.flags.DO) == dnssec_ok
    assert (await thrice(rig, "www A")).edns == -1


async def test_bogus_data_is_explained_and_given_only_with_cd(autojump_clock, start):
    rig = await start(signed=True)
    rig.authority.private = None
    await rig.authority.publish(serial=SERIAL + 1)
    reply = await thrice(rig, "www A", use_edns=0)
    assert (verdict(reply)[0], len(reply.extended_errors()), reply.answer) == ("SERVFAIL", 1, [])
    unchecked = await thrice(rig, "www A", flags=RD | CD | AD)
    assert (types(unchecked.answer), unchecked.flags & AD) == (["A"], 0)
    assert verdict(await rig.ask("www A")) == ("SERVFAIL",)


async def test_truncation_follows_each_clients_size(autojump_clock, start):
    rig = await start()
    for question, options, client, whole in [
        ("big TXT", {}, [TCP], True),
        ("big TXT", {}, [], False),
        ("big TXT", {"payload": 1232}, [], True),
        ("big TXT", {"payload": 600}, [], False),
        ("www A", {"payload": 20}, [], True),
        ("huge TXT", {"payload": 4096}, [TCP], True),
        ("huge TXT", {"payload": 4096}, [], False),
    ]:
        reply = await thrice(rig, question, *client, **options)
        assert (bool(reply.answer), bool(reply.flags & dns.flags.TC)) == (whole, not whole)


async def test_only_loopback_may_ask_by_default(start):
    rig = await start()
    for host, expected in ("127.9.9.9", ("NOERROR",)), ("::1", ("NOERROR",)), ("192.0.2.1", ("REFUSED", 18)):
        assert verdict(await rig.ask("www A", Client(host), use_edns=0)) == expected
    rig.reconfigure('allow = ["any"]')
    assert (await rig.ask("www A", Client("2001:db8::1"))).answer


async def test_a_key_or_certificate_admits_only_its_holder(start):
    rig = await start('allow = ["key:spare", "tls:laptop"]')
    for _ in range(3):
        (signed := query("www A")).use_tsig(SPARE_KEY)
        reply = await rig.send(signed)
        assert reply.answer and reply.had_tsig
        assert (await rig.ask("www A", TLS._replace(names=("laptop",)))).answer
    assert verdict(await rig.ask("www A", TLS)) == ("REFUSED",)


async def test_without_rd_only_the_cache_answers(start):
    rig = await start()
    assert (verdict(await rig.ask("www A", flags=0, use_edns=0)), rig.authority.asked) == (("REFUSED", 20), [])


@pytest.mark.parametrize(
    ("question", "options", "rcode"),
    [
        ("www A", {"use_edns": 1}, "BADVERS"),
        ("www A", {"flags": 2 << 11}, "NOTIMP"),
        ("www A", {"rdclass": "CH"}, "REFUSED"),
        ("@ AXFR", {}, "REFUSED"),
        ("www MAILB", {}, "NOTIMP"),
        ("www OPT", {}, "FORMERR"),
        ("example.org. A", {}, "REFUSED"),
        ("www ANY", {}, "NOERROR"),
    ],
)
async def test_unusual_questions(autojump_clock, start, question, options, rcode):
    rig = await start()
    await thrice(rig, "www A", use_edns=0)
    assert verdict(await thrice(rig, question, **options))[0] == rcode


async def test_options_are_answered_where_they_apply(autojump_clock, start):
    rig = await start('[server]\nnsid = "here"')
    asking = [dns.edns.GenericOption(code, b"") for code in (3, 11, 12, 999)]
    await thrice(rig, "www A", use_edns=0)
    for client, codes in ([], [3]), ([TCP], [3, 11]), ([TLS], [3, 11, 12]):
        reply = await thrice(rig, "www A", *client, options=asking)
        assert [one.otype for one in reply.options] == codes
    assert (option(reply, 3), option(reply, 11), len(reply.wire)) == (b"here", b"\0\x64", 468)


async def test_a_stuck_question_gives_way_when_too_many_wait(autojump_clock, start, nursery):
    rig, replies = await start("max_questions = 2"), {}

    async def ask(name):
        replies[name] = verdict(await rig.ask(f"{name} A"))[0]

    for name in "slow1", "slow2", "slow3":
        nursery.start_soon(ask, name)
        await trio.sleep(0.01)
    assert replies == {"slow3": "SERVFAIL"}
    await trio.sleep(MIN_WAIT)
    await ask("www")
    await trio.sleep(10)
    assert replies == {"slow1": "SERVFAIL", "slow2": "NXDOMAIN", "slow3": "SERVFAIL", "www": "NOERROR"}


async def test_cached_responses_stay_in_bounds_and_leave_nothing_behind(autojump_clock, start):
    rig = await start(f'cache_size = "1M"\n{BY_KEY}')
    responses, packet = rig.service.responses, query("h000.wild A").to_wire()
    for number in range(500):
        for _ in range(2):
            await rig.send_wire(packet.replace(b"h000", b"h%03d" % number))
    assert 200_000 < responses.size <= 2**18
    await rig.send(expire("wild A", scope=2))
    assert responses.size == 0


async def test_an_evicted_entry_takes_its_cached_response_along(start):
    rig = await start()
    await rig.warm("alias A", "other A")
    cache = rig.service.engine.cache
    cache.remove(cache.get(absolute("www").to_wire(), 1))
    assert not await rig.holds("alias A")
    assert await rig.holds("other A")
    assert rig.service.responses.hits == 1


async def test_damaged_messages_get_the_same_with_and_without_cached_responses(autojump_clock, start):
    rig, rng = await start(), random.Random(1)
    cookie = [dns.edns.GenericOption(10, b"8 bytes!")]
    seeds = [one.to_wire() for one in (query("www A"), query("alias A", options=cookie), expire("x A", serial=1))]
    for _ in range(2500):
        seed = rng.choice(seeds)
        packet = bytearray(seed[: rng.choice([None, None, None, rng.randrange(len(seed))])] + bytes(rng.random() < 0.1))
        for _ in range(rng.randrange(3) if packet else 0):
            packet[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
        for warming in seeds[:2] * 2:
            await rig.send_wire(warming)
        quick = await rig.send_wire(bytes(packet))
        rig.service.responses.clear()
        plain = await rig.send_wire(bytes(packet))
        assert (quick is None) == (plain is None)
        if quick:
            assert quick[:2] == packet[:2]
            assert quick == plain or Message.from_wire(quick).signature


@pytest.mark.parametrize("rotate", [True, False])
async def test_addresses_rotate_alike_in_fresh_and_cached_responses(start, rotate):
    rig, orders = await start(f"rotate_addresses = {str(rotate).lower()}"), []
    await rig.authority.publish(
        "@ NS ns1\nalias CNAME www\n" + "".join(f"www AAAA 2001:db8::{n}\n" for n in (1, 2, 3)), 2
    )
    for ident in 4, 4, 5, 6, 7, 4:
        reply = await rig.ask("alias AAAA", id=ident)
        orders.append("".join(address.address[-1] for address in reply.answer[1]))
    assert orders == (["231", "231", "312", "123", "231", "231"] if rotate else ["123"] * 6)
    assert rig.service.responses.hits == 4


async def test_cached_responses_do_not_hide_that_an_entry_is_popular(autojump_clock, start):
    rig = await start("prefetch = true")
    for _ in range(100):
        await rig.ask("brief A")
        await trio.sleep(0.2)
    assert (rig.count("queries") - rig.count("cache_hits"), rig.count("prefetches")) == (1, 4)
    assert rig.service.responses.hits > 80


async def test_a_reload_reads_the_hosts_file_again(start, tmp_path):
    rig, settings = await start(), 'hosts_files = ["hosts"]'
    await rig.warm("www A")
    for address in "192.0.2.7", "192.0.2.8":
        (tmp_path / "hosts").write_text(f"{address} www.example.com")
        rig.reconfigure(settings)
        reply = await rig.ask("www A")
        assert (reply.answer[0][0].address, bool(reply.flags & dns.flags.AA)) == (address, True)


async def test_special_use_zones_can_be_resolved_like_others(start):
    rig = await start('resolve_special_zones = ["arpa"]')
    replies = [await rig.ask(question) for question in ("1.10.in-addr.arpa. PTR", "a.invalid. A")]
    assert [verdict(reply)[0] for reply in replies] == ["REFUSED", "NXDOMAIN"]
