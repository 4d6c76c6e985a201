"""`rotate_addresses` turns the addresses of an answer, and changes nothing else."""

import pytest

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.store.tables import ROTATING
from secondaryd.wire.constants import AAAA, MX, A
from secondaryd.wire.message import Edns, Message, Question, read_message
from secondaryd.wire.record import Record
from tests.store.stores import load, open_store, records_of, respond, wire

ZONE = """
@ SOA ns admin 1 2 3 4 5
@ MX 1 www
@ MX 2 www
alias CNAME any.wild
www RRSIG A 13 2 60 20300101000000 20200101000000 1 example. AAAA
"""
ZONE += "".join(f"{name} A 192.0.2.{n}\n{name} AAAA ::{n}\n" for name in ("www", "*.wild") for n in (1, 2, 3))


@pytest.fixture
async def ask(tmp_path):
    store = open_store(tmp_path)
    responder = Responder(Policy(), cache=ResponseCache())
    for origin in "example.", "fixed.":
        malformed = [Record(wire("odd." + origin), A, 9, data) for data in (b"1234", b"12345")]
        await load(store, wire(origin), records_of(origin, ZONE) + malformed)
    await store.write(lambda txn: ROTATING.put(txn, wire("example."), b""))

    def ask(name, rtype, ident, **options):
        query = Message(ident, question=Question(wire(name), rtype), edns=Edns(dnssec_ok=True))
        return read_message(respond(store, query.to_wire(), responder=responder, **options)).answer

    yield ask
    store.database.close()


@pytest.mark.parametrize("name", ["www.example.", "alias.example."])
@pytest.mark.parametrize("rtype", [A, AAAA])
async def test_the_id_picks_the_first_address(ask, name, rtype):
    answers = [ask(name, rtype, ident) for ident in (0, 1, 2, 0xFFFF)]
    orders = [[record.rdata[-1] for record in answer if record.rtype == rtype] for answer in answers]
    assert orders == [[1, 2, 3], [2, 3, 1], [3, 1, 2], [1, 2, 3]]
    assert all(sorted(answer) == sorted(answers[0]) for answer in answers)


async def test_addresses_rotate_over_quic_though_every_id_is_0(ask):
    assert {ask("www.example.", A, 0, tcp=True)[0].rdata[-1] for _ in range(200)} == {1, 2, 3}


@pytest.mark.parametrize(("name", "rtype"), [("www.fixed.", A), ("example.", MX), ("odd.example.", A)])
async def test_other_zones_other_types_and_malformed_addresses_stay_in_order(ask, name, rtype):
    assert len(ask(name, rtype, 0)) > 1
    assert ask(name, rtype, 1) == ask(name, rtype, 0)
