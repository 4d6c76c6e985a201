"""The shortcut and the responder, as a worker drives them."""

import os
import sys
from ipaddress import ip_network
from pathlib import Path

import pytest

from secondaryd.answer.policy import Policy
from secondaryd.net.acl import Acl, Rule
from secondaryd.store import access
from secondaryd.store.tables import QUERY_ACCESS, QUERY_LISTS
from secondaryd.wire.build import COMPILED
from secondaryd.wire.constants import DS, NOERROR, SERVFAIL, SOA
from secondaryd.worker.config import AnswerSettings, WorkerConfig
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.datagrams import UdpServer
from secondaryd.worker.view import StoreView
from tests.answer.test_shortcut import plain_query, soa
from tests.harness.client import ask
from tests.harness.frames import PretendQueue, Udp, read_frame
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex
from tests.store.stores import load, open_store, wire

pytestmark = pytest.mark.skipif(not COMPILED, reason="there is no shortcut uncompiled")

OPEN, CLOSED = wire("open."), wire("closed.")


class Serving:
    def __init__(self, store):
        self.store = store
        self.shared = SharedCounters()
        settings = AnswerSettings(Policy(), None, (), 4, 2, "text", "error", ())
        config = WorkerConfig(settings, "", 0.0, bytes(16), self.shared.fd, -1, 1, (), (), ())
        self.view = StoreView(config, self.shared, store.database)

    def rcodes(self, questions, queue=None):
        queue = queue or PretendQueue()
        server = UdpServer(queue.open(), self.view, None)
        queue.deliver(Udp(plain_query(*question)[0]).to_frame() for question in questions)
        server.serve()
        return [read_frame(frame).payload[3] & 15 for frame in queue.collect()]


@pytest.fixture
async def serving(tmp_path):
    store = open_store(tmp_path)
    for origin in OPEN, CLOSED:
        await load(store, origin, [soa(origin, 1)])
    serving = Serving(store)
    yield serving
    os.close(serving.shared.fd)
    store.database.close()


async def test_a_damaged_access_list_fails_only_the_queries_for_its_zone(serving):
    def damage(txn):
        access.save(txn, [(CLOSED, Acl((Rule(ip_network("0.0.0.0/0")),)))])
        QUERY_LISTS.raw(txn).put(QUERY_ACCESS.get(txn, CLOSED), b"\1damaged")

    await serving.store.write(damage)
    assert serving.rcodes([(CLOSED, SOA), (OPEN, SOA)]) == [SERVFAIL, NOERROR]


async def test_a_resting_shortcut_does_not_keep_the_rings_that_a_worker_has_left(serving):
    """Nobody could bind to their queue."""
    queue = PretendQueue()
    before = sys.getrefcount(queue.memory)
    serving.rcodes([(OPEN, DS)] * 20, queue)
    serving.rcodes([(OPEN, DS)])
    after = sys.getrefcount(queue.memory)
    assert after == before


@pytest.mark.parametrize("rtype", ["SOA", "DS"], ids=["shortcut", "responder"])
def test_an_idle_worker_lets_go_of_a_file_that_a_compact_copy_has_replaced(tmp_path, rtype):
    """Or the disk would get no space back."""
    large = '[zones.large]\nfile = "large"\n'
    port = free_port()
    server = f'[server]\nlisten = "{HOST}:{port}"\nkeep_removed = 0\n[zones.small]\nfile = "small"\n'
    daemon = Configured(tmp_path, server + large, port)
    daemon.write("small", apex("small."))
    daemon.write("large", apex("large.") + "".join(f"h{n} TXT {'x' * 250}\n" for n in range(40_000)))

    def holds_old_file(pid):
        return "zones.mdb (deleted)" in Path(f"/proc/{pid}/maps").read_text()

    with daemon:
        assert daemon.logs("zone loaded", 2)
        assert ask(daemon.address, "small.", rtype, timeout=30).rcode() == NOERROR
        daemon.text = server
        daemon.reload()
        daemon.until(lambda: "store compacted" in daemon.log(), limit=120)
        daemon.until(lambda: not any(map(holds_old_file, daemon.pids())))
