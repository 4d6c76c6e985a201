"""The main process's own replies over UDP obey `server.udp_payload`, as the workers' do."""

import pytest

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.peers.serials import question
from secondaryd.wire.constants import NOTIFY, TC
from secondaryd.wire.message import Edns, Message, Question
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire


def long_name(letter):
    return wire(".".join([letter * 56] * 4) + ".")


class LongWinded(Puppet):
    """Its SOA record fits 512 bytes only in a reply that has no options."""

    def soa(self, serial=None, zone=ZONE):
        soa = super().soa(serial, zone)
        return soa._replace(rdata=long_name("m") + long_name("r")[:-58] + wire("x" * 41 + ".") + soa.rdata[2:])


@pytest.mark.parametrize("rtype", [SOA, IXFR])
@pytest.mark.parametrize(("payload", "fits"), [(512, False), (1400, True)])
async def test_a_reply_with_the_fleet_option(autojump_clock, world, rtype, payload, fits):
    primary = LongWinded(world)
    node = await follow(world, primary, extra=f"[server]\nudp_payload = {payload}")
    node.requests.answer_with(Responder(Policy(payload)), None)
    (reply,) = node.tell(question(wire(ZONE), rtype, edns=True, ours=primary.soa() if rtype == IXFR else None))
    assert (len(reply.answer), bool(reply.flags & TC), reply.edns.payload) == (int(fits), not fits, payload)


async def test_notify_and_refusals_state_it(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary, extra="[server]\nudp_payload = 600")
    notice = Message(opcode=NOTIFY, question=Question(wire(ZONE), SOA), edns=Edns())
    for request in notice, question(wire(ZONE), AXFR, edns=True):
        assert node.tell(request, primary.ip)[0].edns.payload == 600
