"""The receiver under the control-channel profile. Section numbers are the draft's."""

import time

import dns.flags
import dns.message
import dns.rrset
import dns.tsig
import pytest
import trio
import trio.testing

from secondaryd.net.client import Client
from secondaryd.resolver.replay import SERIAL_MEMORY, Seen
from secondaryd.wire.constants import BADKEY, BADSIG, BADTIME, SOA
from secondaryd.wire.expire import OPCODE, OPTION_SCOPE, Scope
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Key, Tsig
from tests.resolver.rig import (
    BY_KEY,
    FLUSH_KEY,
    RECORDS,
    SERIAL,
    SPARE_KEY,
    ZONE,
    absolute,
    expire,
    option,
    verdict,
)
from tests.store.stores import respond

DONE, PROHIBITED, OUT_OF_ZONE, STALE = ("NOERROR",), ("NOTAUTH", 18), ("NOTAUTH", 20), ("NOTAUTH", 3)
SENDER = f'[[resolver.expire_senders]]\nzones = ["{ZONE}"]\n'


async def test_example_12_2_with_only_a_question(start):
    """Also §4.4: the question alone is enough."""
    rig = await start()
    await rig.warm("@ A")
    reply = await rig.send(request := expire("@ A", edns=False))
    assert (verdict(reply), reply.opcode(), reply.question, reply.had_tsig) == (DONE, OPCODE, request.question, True)
    assert not await rig.holds("@ A")


async def test_4_2_and_6_an_authoritative_server_changes_nothing(start):
    rig = await start()
    reply = respond(rig.authority.store, expire("www A", key=None).to_wire())
    assert verdict(dns.message.from_wire(reply))[0] == "NOTIMP"
    assert len((await rig.ask("www A")).answer[0]) == 2


@pytest.mark.parametrize(
    ("question", "rdclass"),
    [
        ("www A", "IN"),
        ("www A", "ANY"),
        ("*.wild A", "NONE"),
        ("* A", "NONE"),
        ("www ANY", "NONE"),
        ("www OPT", "NONE"),
    ],
)
async def test_4_3_and_4_6_other_classes_wildcards_and_meta_types_are_discarded(start, question, rdclass):
    rig = await start()
    await rig.warm("www A", "x.wild A")
    assert await rig.send(expire(question, rdclass=rdclass, scope=Scope.SUBTREE)) is None
    assert await rig.holds("www A")
    assert await rig.holds("x.wild A")


async def test_4_3_a_question_is_needed_and_a_response_is_no_request(start):
    rig = await start()
    await rig.warm("www A")
    empty, response = expire("www A"), expire("www A")
    empty.question, response.flags = [], response.flags | dns.flags.QR
    assert verdict(await rig.send(empty))[0] == "FORMERR"
    assert await rig.send(response) is None
    assert await rig.holds("www A")


async def test_5_1_nobody_may_send_by_default(start):
    rig = await start("")
    await rig.warm("www A")
    assert verdict(await rig.send(expire("www A"))) == PROHIBITED
    assert await rig.holds("www A")


@pytest.mark.parametrize("key", [None, SPARE_KEY])
async def test_5_1_only_the_senders_key_counts(start, key):
    rig = await start()
    await rig.warm("www A")
    reply = await rig.send(expire("www A", key=key))
    assert (verdict(reply), reply.had_tsig) == (PROHIBITED, bool(key))
    assert await rig.holds("www A")


@pytest.mark.parametrize(
    ("name", "secret", "skew", "error"),
    [
        ("unknown", FLUSH_KEY.secret, 0, BADKEY),
        ("example-key", b"wrong", 0, BADSIG),
        ("example-key", FLUSH_KEY.secret, -400, BADTIME),
    ],
)
async def test_5_1_a_failed_signature_deletes_nothing(start, name, secret, skew, error):
    rig = await start()
    await rig.warm("www A")
    tsig = Tsig(Key(absolute(f"{name}.").to_wire(), "hmac-sha256", secret), lambda: time.time() + skew)
    reply = Message.from_wire(await rig.send_wire(tsig.sign(expire("www A", key=None).to_wire())))
    assert (reply.rcode, reply.signature.error) == (9, error)
    assert await rig.holds("www A")


async def test_5_3_every_condition_must_hold_and_the_query_list_has_no_say(start):
    rig = await start(f'{SENDER}key = "example-key"\naddresses = ["192.0.2.0/24"]\n{SENDER}addresses = ["::1"]')
    assert verdict(await rig.send(expire("www A"))) == PROHIBITED
    assert verdict(await rig.send(expire("www A", key=None), Client("192.0.2.7"))) == PROHIBITED
    assert verdict(await rig.send(expire("www A"), Client("192.0.2.7"))) == DONE
    assert verdict(await rig.send(expire("www A", key=None), Client("::1"))) == DONE


async def test_5_3_a_sender_is_confined_to_its_zones(start):
    rig = await start(f'{BY_KEY}[[resolver.expire_senders]]\nzones = ["www.{ZONE}"]\nkey = "spare"')
    await rig.warm("other A", "www A")
    for question in "other A", "@ SOA", f"xwww.{ZONE} A":
        assert verdict(await rig.send(expire(question, key=SPARE_KEY, scope=Scope.SUBTREE))) == OUT_OF_ZONE
    assert verdict(await rig.send(expire("other A", serial=1, zone="example.org."))) == OUT_OF_ZONE
    assert await rig.holds("other A")
    assert verdict(await rig.send(expire("WWW A", key=SPARE_KEY, serial=SERIAL + 1000))) == DONE
    assert not await rig.holds("www A")
    assert verdict(await rig.send(expire("other A", serial=SERIAL))) == DONE  # The other's serial blocks nobody.


@pytest.mark.parametrize(
    ("serial", "expected"),
    [(SERIAL - 1, STALE), (SERIAL + 2**31 + 1, STALE), (SERIAL, DONE), (SERIAL + 1, DONE), (None, DONE)],
)
async def test_5_4_1_the_serial_is_compared_with_the_cached_one(start, serial, expected):
    rig = await start()
    await rig.warm("www A", "@ SOA")
    assert verdict(await rig.send(expire("www A", serial=serial))) == expected
    assert await rig.holds("www A") == (expected == STALE)


async def test_5_4_and_5_5_an_accepted_serial_protects_even_an_empty_cache_for_a_time(autojump_clock, start):
    rig = await start()
    assert verdict(await rig.send(expire("www A", serial=2**32 - 1))) == DONE
    assert verdict(await rig.send(expire("www A", serial=3))) == DONE
    rig.reconfigure(BY_KEY)
    assert verdict(await rig.send(expire("other A", serial=2**32 - 1))) == STALE
    await trio.sleep(SERIAL_MEMORY + 1)
    assert verdict(await rig.send(expire("other A", serial=2))) == DONE


@pytest.mark.parametrize(
    ("question", "scope", "expected"),
    [("@ SOA", None, DONE), ("@ A", Scope.SUBTREE, DONE), ("@ A", None, STALE), ("www SOA", Scope.SUBTREE, STALE)],
)
async def test_5_4_the_serial_goes_with_an_soa_that_is_expired_without_one(start, question, scope, expected):
    rig = await start()
    await rig.warm("@ SOA")
    assert verdict(await rig.send(expire("www A", serial=SERIAL + 1))) == DONE
    assert verdict(await rig.send(expire(question, scope=scope))) == DONE
    assert verdict(await rig.send(expire("www A", serial=SERIAL - 1))) == expected


async def test_5_4_1_nothing_is_asked_and_nothing_is_cached_because_of_a_message(start):
    rig = await start()
    message = expire("www A", serial=SERIAL)
    message.answer.append(dns.rrset.from_text(absolute("www"), 3600, "IN", "A", "203.0.113.1"))
    assert verdict(await rig.send(message)) == DONE
    await trio.testing.wait_all_tasks_blocked()
    assert (rig.authority.asked, rig.service.status().cache_entries) == ([], 0)
    await rig.warm("other A")
    await rig.send(expire("other A"))
    assert SOA not in {question.rtype for question in rig.authority.asked}


async def test_5_4_a_repeat_is_confirmed_and_deletes_nothing(start):
    rig = await start()
    packet = expire("www A").to_wire()
    await rig.send_wire(packet)
    await rig.warm("www A")
    for repeat in packet, b"id" + packet[2:]:
        assert Message.from_wire(await rig.send_wire(repeat, Client("192.0.2.9"))).rcode == 0
    assert await rig.holds("www A")
    assert (rig.count("expire_accepted"), rig.count("expire_repeated")) == (1, 2)


def test_5_4_a_full_memory_never_passes_a_repeat_as_new():
    seen = Seen(limit=3)
    for number, end in enumerate([100, 100, 101, 102]):
        seen.add(bytes([number]), end, now=0)
    assert (len(seen), seen.can_tell(100), seen.can_tell(101), seen.has(b"\2", 101)) == (2, False, True, True)
    seen.add(b"new", 500, now=200)
    assert len(seen) == 1


async def test_5_5_the_rrset_goes_with_the_answers_built_from_it(start):
    rig = await start()
    await rig.warm("alias A", "leaf.tree A")
    await rig.authority.publish(RECORDS.replace("192.0.2.", "198.51.100."), SERIAL + 1)
    for target, question in ("www A", "alias A"), ("leaf.branch A", "leaf.tree A"):
        assert "192.0.2." in str((await rig.ask(question)).answer[-1])
        await rig.send(expire(target))
        assert "198.51.100." in str((await rig.ask(question)).answer[-1])


async def test_5_5_a_dname_takes_its_expansions_with_it(start):
    rig = await start()
    await rig.warm("leaf.tree A")
    await rig.authority.publish(RECORDS.replace("DNAME branch", "DNAME wild"), SERIAL + 1)
    await rig.send(expire("tree DNAME"))
    assert (await rig.ask("leaf.tree A")).answer[-1].name == absolute("leaf.wild")


@pytest.mark.parametrize("signed", [False, True])
async def test_5_5_denials_go(start, signed):
    rig = await start(signed=signed)
    await rig.warm("www AAAA", "new A", "deep.new A")
    await rig.authority.publish(f"{RECORDS}www AAAA 2001:db8::1\ndeep.new A 192.0.2.9\n", SERIAL + 1)
    for question in "www AAAA", "deep.new A":
        assert not (await rig.ask(question)).answer
        await rig.send(expire(question))
        assert (await rig.ask(question)).answer


async def test_5_5_nothing_unrelated_goes(start):
    rig = await start()
    bystanders = "www TXT", "www AAAA", "alias CNAME", "mail MX", "other A", "tree DNAME", "absent A"
    await rig.warm("www A", *bystanders)
    await rig.send(expire("www A"))
    assert [question for question in (*bystanders, "www A") if not await rig.holds(question)] == ["www A"]


async def test_5_6_rdata_ttl_and_count_are_not_compared(start):
    rig = await start()
    await rig.warm("www A")
    message = expire("www A")
    message.answer.append(dns.rrset.from_text(absolute("www"), 77, "IN", "A", "203.0.113.1"))
    assert verdict(await rig.send(message)) == DONE
    assert not await rig.holds("www A")


async def test_5_8_a_hit_and_a_miss_get_the_same_reply(start):
    rig = await start(f'{SENDER}addresses = ["127.0.0.1"]')
    packet = expire("www A", key=None).to_wire()
    miss = await rig.send_wire(packet)
    await rig.warm("www A")
    assert await rig.send_wire(packet) == miss
    assert not await rig.holds("www A")


async def test_8_3_a_senders_limit_is_signed_and_passes(autojump_clock, start):
    rig = await start("expire_rate = 2\n" + BY_KEY)
    await rig.warm("www A")
    replies = [await rig.send(expire(f"{name} A")) for name in ("a", "b", "c", "d", "www")]
    assert [(verdict(reply)[0], reply.had_tsig) for reply in replies] == [("NOERROR", True)] * 4 + [("SERVFAIL", True)]
    assert await rig.holds("www A")
    await trio.sleep(1)
    assert verdict(await rig.send(expire("www A"))) == DONE


async def test_8_3_a_source_is_limited_before_authentication_and_its_connections_apart(autojump_clock, start):
    rig = await start("expire_rate = 2\n" + BY_KEY)
    codes = [verdict(await rig.send(expire("www A", key=None)))[0] for _ in range(9)]
    assert codes == ["NOTAUTH"] * 8 + ["SERVFAIL"]
    assert verdict(await rig.send(expire("www A"), Client("127.0.0.1", "tcp"))) == DONE
    assert verdict(await rig.send(expire("www A"), Client("127.0.0.2"))) == DONE


async def test_the_default_limits_take_a_large_change_at_once(autojump_clock, start):
    rig, key = await start(), Key(FLUSH_KEY.name.to_wire(), "hmac-sha256", FLUSH_KEY.secret)
    packet = expire("h0000 A", key=None, serial=SERIAL).to_wire()
    for number in range(4000):
        await rig.send_wire(Tsig(key).sign(packet.replace(b"0000", b"%04d" % number)))
    assert rig.count("expire_accepted") == 4000


@pytest.mark.parametrize(
    ("scope", "echo", "gone"),
    [
        (Scope.NAME, b"\1", ["branch TXT"]),
        (Scope.SUBTREE, b"\2", ["branch TXT", "leaf.branch A"]),
        (77, None, []),
        (None, None, []),
    ],
)
async def test_the_scope_option_widens_and_is_echoed(start, scope, echo, gone):
    rig, questions = await start(), ("branch TXT", "leaf.branch A", "www A")
    await rig.warm(*questions)
    assert option(await rig.send(expire("branch A", scope=scope)), OPTION_SCOPE) == echo
    assert [question for question in questions if not await rig.holds(question)] == gone


async def test_a_fetch_under_way_does_not_bring_the_old_data_back(autojump_clock, start, nursery):
    rig = await start()
    await rig.authority.publish(f"{RECORDS}slow A 192.0.2.1\n", SERIAL + 1)
    nursery.start_soon(rig.ask, "slow A")
    await trio.testing.wait_all_tasks_blocked()
    await rig.authority.publish(f"{RECORDS}slow A 192.0.2.2\n", SERIAL + 2)
    await rig.send(expire("slow A", serial=SERIAL + 2))
    await trio.sleep(1.5)
    assert str((await rig.ask("slow A")).answer[0][0]) == "192.0.2.2"


async def test_the_opcode_is_a_setting(start):
    rig = await start(BY_KEY + "[server]\nexpire_opcode = 12")
    message = expire("www A")
    assert verdict(await rig.send(message)) == ("NOTIMP",)
    message.set_opcode(12)
    assert verdict(await rig.send(message)) == DONE
