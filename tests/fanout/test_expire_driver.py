"""The EXPIRE driver against a scripted receiver that reads its messages with dnspython."""

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import pytest
import trio

from secondaryd.fanout.drivers.base import CacheFault, FlushBatch
from secondaryd.net.exchange import WINDOW
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import OPTION_SCOPE
from tests.fanout.servers import driver_from
from tests.fanout.zones import ORIGIN, ZONE, flush, version
from tests.harness.client import KEY, KEY_NAME
from tests.harness.ports import HOST, free_port

ZONE_SOA = next(record for record in version("", 7) if record.rtype == SOA)
MANY = [flush(f"h{n} A") for n in range(300)]


class Receiver:
    """`script(request, reply, over_tcp)` may alter the reply, or return False for silence."""

    def __init__(self, script):
        self.script, self.port, self.heard = script, free_port(), []

    def respond(self, wire, over_tcp):
        request = dns.message.from_wire(wire, keyring=KEY)
        self.heard.append(request)
        reply = dns.message.make_response(request)
        reply.use_edns(0, options=list(request.options))
        return self.script(request, reply, over_tcp) is not False and reply.to_wire(prepend_length=over_tcp)

    async def run(self, task_status):
        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.bind((HOST, self.port))
            async with trio.open_nursery() as nursery:
                await nursery.start(
                    trio.serve_listeners, self.serve, await trio.open_tcp_listeners(self.port, host=HOST)
                )
                task_status.started()
                while True:
                    wire, source = await sock.recvfrom(4096)
                    self.source = source[0]
                    if reply := self.respond(wire, False):
                        await sock.sendto(reply, source)

    async def serve(self, stream):
        data = b""
        async for chunk in stream:
            data += chunk
            while len(data) >= (end := 2 + int.from_bytes(data[:2])):
                if reply := self.respond(data[2:end], True):
                    await stream.send_all(reply)
                data = data[end:]

    def questions(self):
        return [f"{each.question[0].name.labels[0].decode()} {each.question[0].rdtype.name}" for each in self.heard]


@pytest.fixture
async def deliver(tmp_path, nursery):
    async def deliver(flushes, script=lambda *_: None, settings=f'key = "{KEY_NAME}"', timeout=20):
        receiver = Receiver(script)
        await nursery.start(receiver.run)
        address = f'address = "{HOST}:{receiver.port}"'
        driver = driver_from(tmp_path, f'protocol = "expire"\n{address}\ntimeout = {timeout}\n{settings}')
        return receiver, await driver.send(FlushBatch(ORIGIN, flushes, ZONE_SOA))

    return deliver


async def test_a_message_is_as_the_draft_says(deliver):
    receiver, receipt = await deliver([flush("www AAAA")])
    (request,) = receiver.heard
    assert (request.opcode(), request.had_tsig, request.answer, request.options) == (15, True, [], ())
    assert [each.to_text() for each in request.question] == [f"www.{ZONE} NONE AAAA"]
    assert request.additional[0][0].serial == 7
    assert receipt == ([flush("www AAAA")], None, [], "", ())


@pytest.mark.parametrize("rcode", [dns.rcode.NOERROR, dns.rcode.NOTAUTH])
async def test_a_serial_that_went_back_is_sent_only_once_the_cache_has_forgotten_the_old(deliver, rcode):
    flushes = [flush("www A"), flush("@ SOA", rewinds=True)]
    receiver, receipt = await deliver(flushes, lambda _, reply, __: reply.set_rcode(rcode))
    heard = list(zip(receiver.questions(), [len(each.additional) for each in receiver.heard], strict=True))
    assert heard == [("fan SOA", 0)] + ([] if rcode else [("www A", 1), ("fan SOA", 1)])
    assert list(receipt.done) == ([] if rcode else flushes)


async def test_a_source_address_can_be_the_only_credential(deliver):
    receiver, receipt = await deliver(MANY, settings='source = "127.0.0.7"')
    assert (receiver.source, receiver.heard[0].had_tsig, receipt.done) == ("127.0.0.7", False, MANY)


async def test_a_wide_flush_that_is_echoed_does_the_work_of_those_inside(deliver):
    flushes = [flush("a.w TXT"), flush("w A subtree"), flush("w MX name")]
    receiver, receipt = await deliver(flushes)
    assert [(option.otype, option.to_wire()) for each in receiver.heard for option in each.options] == [
        (OPTION_SCOPE, b"\2")
    ]
    assert (set(receipt.done), receipt.partial) == (set(flushes), [])


async def test_without_the_echo_the_known_rrsets_follow_and_the_flush_is_partial(deliver):
    flushes = [flush("www A"), flush("www CNAME"), flush("www CNAME name")]
    receiver, receipt = await deliver(flushes, lambda _, reply, __: reply.use_edns(0))
    assert receiver.questions() == ["www CNAME", "www A"]
    assert (set(receipt.done), receipt.partial) == (set(flushes), [flush("www CNAME name")])


async def test_a_lost_reply_is_made_up_for_by_a_fresh_message_over_tcp(deliver):
    receiver, receipt = await deliver(
        MANY[:5], lambda request, _, tcp: tcp or request.question[0].name.labels[0] != b"h3", timeout=2
    )
    assert (receipt.done, receiver.questions()[3:]) == (MANY[:5], ["h3 A", "h4 A", "h3 A"])
    assert receiver.heard[3].mac != receiver.heard[5].mac


async def test_a_truncated_reply_is_not_taken_at_its_word(deliver):
    def truncate(_, reply, tcp):
        reply.flags |= dns.flags.TC * (not tcp)

    receiver, receipt = await deliver(MANY[:1], truncate)
    assert (len(receiver.heard), receipt.done) == (2, MANY[:1])


async def test_an_unsigned_noerror_is_no_confirmation(deliver):
    _, receipt = await deliver(MANY[:1], lambda _, reply, __: setattr(reply, "tsig", None))
    assert (receipt.done, "not signed" in str(receipt.failure)) == ([], True)


@pytest.mark.parametrize("rcode", ["NOTIMP", "REFUSED", "FORMERR"])
async def test_these_rcodes_mean_unsupported_and_end_the_burst(deliver, rcode):
    receiver, receipt = await deliver(MANY, lambda _, reply, __: reply.set_rcode(dns.rcode.from_text(rcode)))
    assert (receipt.done, receipt.failure.fault) == ([], CacheFault.UNSUPPORTED)
    assert len(receiver.heard) <= 2 * WINDOW


async def test_silence_may_mean_unsupported(deliver):
    _, receipt = await deliver(MANY[:1], lambda *_: False, timeout=1)
    assert (receipt.done, receipt.failure.fault) == ([], CacheFault.SILENT)


async def test_one_refusal_says_why_and_spoils_nothing_else(deliver):
    def refuse_first(request, reply, _):
        if request.question[0].name.labels[0] == b"h0":
            reply.use_edns(0, options=[dns.edns.EDEOption(18, "not your zone")])
            reply.set_rcode(dns.rcode.NOTAUTH)

    _, receipt = await deliver(MANY, refuse_first)
    assert (receipt.done, str(receipt.failure)) == (MANY[1:], "NOTAUTH: not your zone")


async def test_a_rate_limit_keeps_what_was_confirmed_before_it(deliver):
    allowance = iter(range(100, -1000, -1))
    _, receipt = await deliver(MANY, lambda _, reply, __: reply.set_rcode(dns.rcode.SERVFAIL * (next(allowance) <= 0)))
    assert (receipt.done, receipt.failure.fault) == (MANY[:100], CacheFault.REFUSED)


async def test_a_sender_that_is_behind_leaves_out_its_serial_and_is_refused_only_once(tmp_path, nursery):
    def refuse_a_serial(request, reply, over_tcp):
        if request.additional:
            reply.set_rcode(dns.rcode.NOTAUTH)
            reply.use_edns(0, options=[dns.edns.EDEOption(3, "serial 7 is older than 9")])

    await nursery.start((receiver := Receiver(refuse_a_serial)).run)
    driver = driver_from(tmp_path, f'address = "{HOST}:{receiver.port}"\nkey = "{KEY_NAME}"\ntimeout = 20')
    for one in flush("a A"), flush("b A"):
        assert (await driver.send(FlushBatch(ORIGIN, [one], ZONE_SOA)))[:2] == ([one], None)
    assert [bool(request.additional) for request in receiver.heard] == [True, False, False]


async def test_a_receiver_that_has_not_reached_a_peer_says_so(deliver):
    _, receipt = await deliver([flush("a A")], lambda _, reply, __: reply.use_edns(0, options=[dns.edns.EDEOption(23)]))
    assert receipt.done == receipt.unshared == [flush("a A")]
