"""Cache sharing and the relay of EXPIRE, over real sockets."""

import time

import dns.edns
import dns.flags
import dns.message
import dns.rrset
import pytest
import trio

from secondaryd.config.resolver import Sharing
from secondaryd.net.address import Endpoint
from secondaryd.resolver.sharing import relay
from secondaryd.resolver.sharing.sender import ShareSender
from secondaryd.wire.constants import SOA, A
from secondaryd.wire.expire import Expire, Scope, parse
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Key, Tsig
from tests.harness.ports import HOST, free_port
from tests.resolver.rig import (
    BY_KEY,
    FLUSH_KEY,
    KEYS,
    LOCAL,
    RECORDS,
    SERIAL,
    SHARE_KEY,
    ZONE,
    absolute,
    expire,
    query,
    verdict,
)
from tests.store.stores import wire


def sharing(ports, own=None, more=""):
    listen = f'listen = ["{HOST}:{own}"]\n' if own else ""
    return f'{listen}{BY_KEY}[resolver.sharing]\nkey = "share"\npeers = {[f"{HOST}:{port}" for port in ports]}\n{more}'


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.005)


def ours(key):
    return Key(key.name.to_wire(), "hmac-sha256", key.secret)


@pytest.fixture
async def peer():
    """A socket in a peer's place."""
    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
        await sock.bind((HOST, free_port()))
        yield sock


async def received(peer):
    with trio.fail_after(30):
        return await peer.recvfrom(4096)


async def trio_of_peers(start, **options):
    ports = [free_port() for _ in range(3)]
    rigs = [await start(sharing(ports, ports[0]), **options)]
    rigs += [await start(sharing(ports, port), authority=rigs[0].authority) for port in ports[1:]]
    for rig in rigs:
        rig.listen()
    return rigs


def share(*, key=SHARE_KEY, age=0, question=True, rcode=0, address="203.0.113.1", secret=None):
    message = dns.message.make_response(query("www A"))
    message.set_rcode(rcode)
    message.question *= question
    message.answer.append(dns.rrset.from_text(absolute("www"), 600, "IN", "A", address))
    message.authority.append(dns.rrset.from_text(ZONE, 600, "IN", "NS", "elsewhere."))
    message.additional.append(dns.rrset.from_text(absolute("other"), 600, "IN", "A", address))
    if key is None:
        return message.to_wire()
    return Tsig(Key(key.name.to_wire(), "hmac-sha256", secret or key.secret), lambda: time.time() - age).sign(
        message.to_wire()
    )


@pytest.mark.parametrize("send_question", [True, False])
async def test_a_fresh_answer_goes_out_as_a_new_response_signed_like_a_request(start, peer, send_question):
    rig = await start(sharing([peer.getsockname()[1]], more=f"send_question = {str(send_question).lower()}"))
    await rig.ask("ALIAS A", options=[dns.edns.GenericOption(10, b"8 bytes!")])
    message = dns.message.from_wire((await received(peer))[0], keyring=KEYS)
    assert (message.keyname, bool(message.flags & dns.flags.QR), message.edns) == (SHARE_KEY.name, True, 0)
    assert [str(rrset.name) for rrset in message.question] == [f"alias.{ZONE}"] * send_question
    assert [rrset.name for rrset in message.answer] == [absolute("alias"), absolute("www")]
    assert not (message.options or message.authority or message.additional)


async def test_denials_short_ttls_proofs_large_answers_and_old_news_stay_home(start, peer):
    rig = await start(sharing([peer.getsockname()[1]]), signed=True)
    await rig.warm("absent A", "www AAAA", "brief A", "x.wild A", "huge TXT")
    assert rig.count("shares_sent") == 0
    await rig.warm("other A")
    assert rig.count("shares_sent") == 1


@pytest.mark.parametrize("question", [True, False])
async def test_only_the_answer_section_is_stored_less_its_age_and_nothing_goes_out(start, peer, question):
    rig = await start(sharing([peer.getsockname()[1]]))
    assert await rig.send_wire(share(age=20, question=question)) is None
    (rrset,) = (await rig.ask("www A")).answer
    assert (str(rrset[0]), rig.authority.asked) == ("203.0.113.1", [])
    assert 560 < rrset.ttl <= 580
    assert (rig.service.status().cache_entries, rig.count("shares_sent")) == (1, 0)


@pytest.mark.parametrize(
    "flaw", [{"key": None}, {"key": FLUSH_KEY}, {"secret": b"wrong"}, {"age": 400}, {"age": -400}, {"rcode": 3}]
)
async def test_anything_else_is_dropped_in_silence(start, flaw):
    rig = await start(sharing([]))
    assert await rig.send_wire(share(**flaw)) is None
    assert rig.service.status().cache_entries == 0


async def test_a_repeat_is_dropped(start):
    rig, packet = await start(sharing([])), share()
    await rig.send_wire(packet)
    rig.service.engine.cache.forget(wire(ZONE))
    await rig.send_wire(packet)
    assert (rig.count("shares_stored"), rig.count("shares_ignored")) == (1, 1)


@pytest.mark.parametrize("age", [0, 5, -100])
async def test_a_peers_copy_does_not_come_back_after_the_acknowledgement(start, age):
    rig = await start(sharing([]))
    assert verdict(await rig.send(expire("www A", serial=SERIAL))) == ("NOERROR",)
    await rig.send_wire(share(age=age))
    assert "203.0.113.1" not in str(await rig.ask("www A"))


@pytest.mark.parametrize("signed", [False, True])
async def test_one_fetch_serves_three_and_one_expire_clears_three(start, monkeypatch, signed):
    monkeypatch.setattr(relay, "HOLD", 30)
    first, *others = rigs = await trio_of_peers(start, signed=signed)
    await first.ask("www A")
    await until(lambda: all(rig.count("shares_stored") for rig in others))
    for rig in others:
        assert await rig.holds("www A")
        assert bool((await rig.ask("www A", want_dnssec=True)).flags & dns.flags.AD) == signed
    assert [rig.count("shares_sent") for rig in rigs] == [2, 0, 0]
    await first.authority.publish(RECORDS.replace("192.0.2.", "198.51.100."), SERIAL + 1)
    assert verdict(await others[0].send(expire("www A", serial=SERIAL + 1))) == ("NOERROR",)
    assert [(rig.count("expire_accepted"), rig.count("expire_relayed")) for rig in rigs] == [(1, 0), (1, 2), (1, 0)]
    for rig in rigs:
        assert "198.51.100.1" in str(await rig.ask("www A"))


async def test_a_peer_that_has_seen_a_later_serial_still_obeys_the_relay(start):
    rig = await start(sharing([]))
    await rig.warm("www A", "@ SOA")
    assert verdict(await rig.send(expire("www A", key=SHARE_KEY, serial=SERIAL - 1))) == ("NOERROR",)
    assert not await rig.holds("www A")


async def test_a_silent_peer_holds_up_nothing_for_long_and_is_told_again(start, peer, monkeypatch):
    monkeypatch.setattr(relay, "FIRST_RETRY", 0.01)
    rig = await start(sharing([peer.getsockname()[1]]))
    assert verdict(await rig.send(expire("www A", key=None))) == ("NOTAUTH", 18)
    assert verdict(await rig.send(expire("other A", serial=7, scope=Scope.NAME))) == ("NOERROR", 23)
    for _ in range(2):
        packet, address = await received(peer)
        request = Message.from_wire(packet)
        assert parse(request) == Expire(absolute("other").to_wire(), A, Scope.NAME, wire(ZONE), 7)
    tsig = Tsig.accept(packet, request.signature, {ours(SHARE_KEY).name: ours(SHARE_KEY)})
    await peer.sendto(tsig.sign(request.reply().to_wire()), address)
    await until(lambda: rig.count("expire_relayed") == 1)


async def test_a_backlog_that_outgrows_its_bound_becomes_the_zone(start, peer, monkeypatch):
    monkeypatch.setattr(relay, "MAX_BACKLOG", 4)
    rig = await start(sharing([peer.getsockname()[1]]))
    for number in range(5):
        rig.service.dispatcher.handle(expire(f"h{number} A", serial=7).to_wire(), LOCAL)
    assert parse(Message.from_wire((await received(peer))[0])) == Expire(wire(ZONE), SOA, Scope.SUBTREE)


def test_a_resolver_that_listens_on_every_address_is_not_its_own_peer():
    own, other = Endpoint("127.0.0.1", 5301), Endpoint("127.0.0.1", 5302)
    sender = ShareSender()
    sender.reconfigure(Sharing(key=ours(SHARE_KEY), peers=(own, other)), (Endpoint("0.0.0.0", 5301),), 1232)
    assert sender.addresses == (other,)
