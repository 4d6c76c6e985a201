"""A daemon on the simulation's network, which runs for as long as its target."""

import trio

from secondaryd.peers.serials import question
from secondaryd.wire.constants import AXFR, IXFR, NOTIFY, SOA, UPDATE
from secondaryd.wire.message import Message, Question
from tests.fuzz.samples import MANY_TYPES, ORIGIN, query, soa_line, zone
from tests.simulation.world import World

PRIMARY = "192.0.2.1"
KEYS = f'keys.key.secret = "{"A" * 43}="\n'
SERVING = f"""{KEYS}
server.proxy_from = "198.51.100.1"
zones.example = {{ file = "../zone", allow_transfer = ["key:key", "192.0.2.0/24"] }}
zones.other = {{ primaries = ["{PRIMARY}"], allow_transfer = ["any"], forward_updates = ["key:key"] }}
"""


async def start_node(target, address, config):
    node = await World(target.folder, target.loop.nursery, 0).node(address, config)
    target.cleanup.callback(node.store.database.close)
    return node


async def serving_node(target):
    """It has two versions of the sample zone, and forwards updates for another."""

    def write_zone(serial):
        text = f"$TTL 60\n{soa_line(serial)}@ NS ns\nwww A 192.0.2.{serial}\n"
        (target.folder / "zone").write_text(text + "\n" * serial)

    write_zone(1)
    node = await start_node(target, "192.0.2.100", SERVING)
    await trio.sleep(1)
    write_zone(2)
    await node.reload()
    await trio.sleep(1)
    assert node.serial() == 2
    return node


def sample_requests():
    """Of each kind that main gets, and a response."""
    soa = zone()[0]
    messages = [
        question(ORIGIN, AXFR, edns=True),
        question(ORIGIN, IXFR, edns=True, ours=soa),
        Message(opcode=NOTIFY, question=Question(b"\5other\0", SOA), answer=[soa._replace(owner=b"\5other\0")]),
        Message(opcode=UPDATE, question=Question(b"\5other\0", SOA), authority=[soa]),
        Message(flags=0x8400, question=Question(ORIGIN, SOA), answer=zone(MANY_TYPES)),
    ]
    return [query("www A", (12, b""), (10, bytes(8))), *(message.to_wire() for message in messages)]
