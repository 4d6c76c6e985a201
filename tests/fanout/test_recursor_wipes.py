"""PowerDNS Recursor empties its packet cache before its denials, so a question in between puts an old denial back.

With a client that asks without a pause, that happens after a few NOTIFYs in a hundred, which is too seldom to test.
"""

import socket

import dns.message
import trio

from secondaryd.fanout.drivers.base import FlushBatch
from tests.fanout.servers import driver_from
from tests.fanout.zones import ORIGIN, flush
from tests.harness.ports import HOST


async def test_each_name_is_wiped_again_once_the_first_wipes_have_been_taken(tmp_path, nursery):
    names = []

    async def confirm(sock):
        while True:
            wire, sender = await sock.recvfrom(4096)
            names.append((notify := dns.message.from_wire(wire)).question[0].name.labels[0])
            await sock.sendto(dns.message.make_response(notify).to_wire(), sender)

    with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
        await sock.bind((HOST, 0))
        nursery.start_soon(confirm, sock)
        settings = f'protocol = "pdns-recursor"\naddress = "{HOST}:{sock.getsockname()[1]}"\ntimeout = 60'
        receipt = await driver_from(tmp_path, settings).send(FlushBatch(ORIGIN, [flush("a A"), flush("b A")]))
        nursery.cancel_scope.cancel()
    assert (receipt.failure, names) == (None, [b"a", b"b"] * 2)
