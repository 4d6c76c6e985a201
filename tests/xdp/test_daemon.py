"""The whole daemon over veth."""

import os
import resource
import signal
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import dns.edns
import dns.message
import dns.opcode
import dns.rcode
import dns.tsig
import pytest

from secondaryd.control.client import ControlClient
from secondaryd.xdp import interfaces
from tests.harness.client import eventually
from tests.harness.needs import find, needs
from tests.harness.servers import SECONDARYD, Configured
from tests.harness.veth import CLIENTS, FAR, NEAR, SERVERS, datagram, ip, make_pair, own_namespace, packed
from tests.harness.workloads import apex

BOTH = f'listen = ["{SERVERS[4]}:53", "[{SERVERS[6]}]:53"]'
KEPT = 1 << 10 | 1 << 1  # CAP_NET_BIND_SERVICE and CAP_DAC_OVERRIDE
LARGE = "".join(f'large TXT "{n}{"x" * 200}"\n' for n in range(9))


class XdpDaemon(Configured):
    def __init__(self, folder, server=BOTH, xdp=f'interfaces = "{NEAR}"', rest=""):
        super().__init__(folder, "")
        self.write("zone", apex("example.") + "www A 192.0.2.80\n" + LARGE)
        self.text = f'[server]\n{server}\n[xdp]\n{xdp}\n[zones."example."]\nfile = "zone"\n{rest}'

    def report(self):
        return ControlClient(self.folder / "state", 10).status(None)

    def queues_in_use(self):
        return self.report().xdp.interfaces[0].queues_in_use

    def on_xdp(self, queues=1):
        self.until(lambda: " ready" in self.log() and "zone loaded" in self.log() and self.queues_in_use() == queues)
        return self

    def without_xdp(self, reason):
        self.until(lambda: reason in (self.report().xdp.interfaces[0].error or ""))
        assert self.logs(reason) and self.cli("status").returncode == 1

    def change(self, old, new, command="reload"):
        self.text = self.text.replace(old, new)
        self.configure()
        return self.cli(command)

    def workers(self):
        return [pid for pid in self.pids() if b"secondaryd-worker" in Path(f"/proc/{pid}/cmdline").read_bytes()]

    def __exit__(self, *exception):
        super().__exit__(*exception)
        assert "internal error" not in self.log() and "Traceback" not in self.log(), self.log()


def query(name="www.example.", rtype="A", **options):
    return dns.message.make_query(name, rtype, id=7, **options).to_wire()


def test_both_paths_give_the_same_answers_counts_and_copies(far, tmp_path):
    """A query with IP options goes through the socket."""
    needs("dnstap-read")
    server = 'listen = ["0.0.0.0:53", "[::]:53"]\nudp_payload = 4096'
    rest = f'[zones."closed."]\nfile = "closed"\nallow_query = "{CLIENTS[6]}"\n[dnstap]\nfile = "tap"\n'
    daemon = XdpDaemon(tmp_path, server, rest=rest)
    daemon.write("closed", apex("closed."))
    badly_signed = dns.message.make_query("example.", "SOA")
    badly_signed.use_tsig(dns.tsig.Key("unknown", b"secret"))
    queries = [query(), query("no.example."), query("large.example.", "TXT"), query("closed.", "SOA"), query("other.")]
    queries += [query("example.", "AXFR"), query()[:-2], badly_signed.to_wire()]
    with daemon:
        daemon.on_xdp().until(lambda: daemon.log().count("zone loaded") == 2)
        through_xdp = [far.ask(datagram(packet)) for packet in queries]
        counts = daemon.report().queries
        for packet, expected in zip(queries, through_xdp, strict=True):
            far.send(datagram(packet).to_frame(options=bytes(4)))
            end = -16 if packet is queries[-1] else None  # A TSIG record ends with the time.
            assert far.receive().payload[:end] == expected[:end]
        status = daemon.report()
        assert (status.xdp.received, status.queries.udp) == (len(queries), 2 * counts.udp)
        assert [reply[3] & 15 for reply in through_xdp[:5]] == [0, 3, 0, 5, 5]
        cookie = dns.edns.GenericOption(10, bytes(8))
        reply = dns.message.from_wire(far.ask(datagram(query("closed.", "SOA", options=[cookie]), 6)))
        assert reply.answer and len(reply.options[0].to_wire()) == 24

        far.send(datagram(query()).to_frame(checksum=1))
        assert eventually(lambda: daemon.report().queries.dropped == status.queries.dropped + 1)
        far.send(datagram(query("large.example.", "TXT", payload=4096)).to_frame())
        assert [len(far.next_frame()) == 1514 for _ in range(2)] == [True, False]  # The kernel has fragmented it.

        ip(f"address add 192.0.2.53/32 dev {NEAR}")
        received = daemon.report().xdp.received
        added = datagram(query(), destination=packed("192.0.2.53"))
        assert eventually(lambda: far.ask(added) and daemon.report().xdp.received > received)
        assert "xdp near  XDP answers on 1 of 1 queue, 0 dropped" in daemon.cli("status").stdout.replace("    ", " ")
        daemon.stop()
    lines = subprocess.check_output([find("dnstap-read"), tmp_path / "tap"], text=True).splitlines()
    copies = [line.split(None, 2)[2] for line in lines if " no.example/" in line]
    assert len(copies) == 4 and copies[:2] == copies[2:]
    assert f"{CLIENTS[4]}:4242 -> {SERVERS[4]}:53" in copies[0]
    assert not interfaces.find(NEAR).has_program


@contextmanager
def no_query_lost(far):
    """Meanwhile, eight queries are outstanding all the time."""
    stop = threading.Event()
    rounds = []

    def keep_asking():
        queries = [datagram(query(), 4 + n % 2 * 2, source_port=1000 + n) for n in range(8)]
        frames = [one.to_frame() for one in queries]
        while not stop.wait(0.001) and all(rounds[-1:]):
            for frame in frames:
                far.send(frame)
            replies = [far.receive(5) for _ in frames]
            ports = sorted(reply.destination_port for reply in replies if reply and reply.payload[7] == 1)
            rounds.append(ports == [one.source_port for one in queries])

    asker = threading.Thread(target=keep_asking)
    asker.start()
    try:
        yield
    finally:
        stop.set()
        asker.join()
    assert len(rounds) > 1 and all(rounds)


def capabilities_of(pid):
    """Those of all its threads."""
    lines = [line for path in Path(f"/proc/{pid}/task").glob("*/status") for line in path.read_text().splitlines()]
    return {int(line.split()[1], 16) for line in lines if line.startswith(("CapPrm", "CapEff", "CapInh", "CapAmb"))}


class LikeSystemd(XdpDaemon):
    """It starts as the drop-in has it: as another user, with some capabilities. One more lets it read the tests."""

    def command_for(self, config_text):
        os.chown(self.folder, 65534, 65534)
        return as_nobody("+ipc_lock") + super().command_for(config_text)


def as_nobody(*more):
    needs("setpriv")
    granted = ",".join(["+net_bind_service,+net_admin,+net_raw,+bpf,+dac_override", *more])
    return ["setpriv", "--reuid=65534", f"--inh-caps={granted}", f"--ambient-caps={granted}"]


def test_the_capabilities_of_the_drop_in_are_dropped_without_the_table_too(far, tmp_path):
    daemon = LikeSystemd(tmp_path)
    daemon.text = daemon.text.replace(f'[xdp]\ninterfaces = "{NEAR}"', "")
    with daemon:
        assert daemon.logs(" ready")
        assert [capabilities_of(pid) for pid in daemon.pids()] == [{KEPT}] * 2


@pytest.mark.parametrize("far", [2], indirect=True)
def test_with_no_privilege_left_reload_and_restart_lose_no_query_and_keep_xdp(far, tmp_path):
    with LikeSystemd(tmp_path, BOTH + "\nworkers = 1") as daemon:
        daemon.on_xdp(2)
        assert capabilities_of(daemon.process.pid) == {KEPT}
        for old, new, command in ("workers = 1", "workers = 2", "reload"), ("", "", "restart"):
            before = set(daemon.workers())
            with no_query_lost(far):
                result = daemon.change(old, new, command)
                assert result.returncode == 0, result.stderr
                daemon.on_xdp(2)
                received = daemon.report().xdp.received
                assert eventually(lambda received=received: daemon.report().xdp.received > received + 50)
            assert len(set(daemon.workers()) - before) == 2
        for pid in daemon.report().pid, *daemon.workers():
            assert capabilities_of(pid) == {KEPT}
        refused = daemon.change("[xdp]", "[xdp]\nzero_copy = true")
        assert "xdp.zero_copy has changed; for that, stop the daemon and start it again" in refused.stderr
        with no_query_lost(far):
            assert daemon.change(f'[xdp]\nzero_copy = true\ninterfaces = "{NEAR}"', "").returncode == 0
        assert daemon.report().xdp is None
        assert eventually(lambda: not interfaces.find(NEAR).has_program)


def through_sockets():
    """How many datagrams this namespace's UDP sockets have been given."""
    return int(Path("/proc/thread-self/net/snmp").read_text().split("\nUdp: ")[2].split()[0])


def test_the_sockets_get_the_queries_while_a_worker_that_is_dead_or_hung_is_replaced(far, tmp_path):
    with XdpDaemon(tmp_path) as daemon:
        daemon.on_xdp()
        for number, event in (signal.SIGKILL, "worker died"), (signal.SIGSTOP, "worker hung"):
            [worker] = daemon.workers()
            before = through_sockets()
            os.kill(worker, number)
            sent = 0
            while through_sockets() == before and sent < 2000:
                far.send(datagram(query()).to_frame())
                sent += 1
                time.sleep(0.01)
            assert through_sockets() > before
            assert all(far.receive() for _ in range(sent))  # Also those that were waiting in the ring
            daemon.on_xdp().until(lambda event=event: event in daemon.log())
        daemon.process.kill()
        assert eventually(lambda: not interfaces.find(NEAR).has_program)


def test_it_follows_an_interface_that_changes_or_is_made_again(far, tmp_path):
    with XdpDaemon(tmp_path) as daemon:
        [first] = daemon.on_xdp().workers()
        ip(f"link set {NEAR} mtu 1300")
        daemon.until(lambda: daemon.report().workers == 1 and first not in daemon.pids())
        daemon.on_xdp()
        ip(f"link delete {NEAR}")
        make_pair()
        far.attach()
        daemon.until(lambda: daemon.log().count("xdp attached") == 2)
        daemon.until(lambda: far.ask(datagram(query())) and daemon.report().xdp.received)


def test_xdp_rests_while_an_obstacle_lasts_and_needs_no_privilege_to_go_on(far, tmp_path):
    forwarding = Path("/proc/sys/net/ipv4/conf", NEAR, "forwarding")
    forwarding.write_text("1")
    with LikeSystemd(tmp_path, xdp=f'interfaces = "{NEAR}"\nroute_check = true') as daemon:
        daemon.on_xdp()
        forwarding.write_text("0")
        daemon.without_xdp("route_check needs forwarding")
        forwarding.write_text("1")
        daemon.on_xdp()
        ip(f"link set {NEAR} down", f"link set {NEAR} name other")
        daemon.without_xdp("there is no such interface")
        ip(f"link set other name {NEAR}")
        daemon.on_xdp()
        assert daemon.change(BOTH, 'listen = "127.0.0.1:53"').returncode == 0
        daemon.without_xdp("server.listen has only loopback")
        assert f"no XDP on {NEAR}: server.listen has only loopback" in daemon.cli("check").stderr
        assert daemon.change('listen = "127.0.0.1:53"', BOTH).returncode == 0
        daemon.on_xdp()


@contextmanager
def unwatched(daemon):
    """Main sees only the outcome of the block."""
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def test_it_follows_the_name_to_another_interface(far, tmp_path):
    with XdpDaemon(tmp_path) as daemon:
        daemon.on_xdp()
        with unwatched(daemon):
            ip(f"link set {NEAR} down", f"link set {NEAR} name old", "address flush dev old")
            ip(f"link set {FAR} down", f"link set {FAR} name older")
            make_pair()
        far.attach()
        daemon.until(lambda: far.ask(datagram(query())) and daemon.report().xdp.received)
        assert eventually(lambda: not interfaces.find("old").has_program)


def test_it_attaches_again_to_an_interface_that_has_been_in_another_namespace(far, tmp_path):
    """The interface keeps its index and the program, but the AF_XDP sockets are dead."""
    ip(f"link delete {NEAR}")
    make_pair(index=77)
    far.attach()
    with XdpDaemon(tmp_path) as daemon:
        daemon.on_xdp()
        with unwatched(daemon), own_namespace():
            there = f"/proc/{daemon.process.pid}/ns/net"
            leave = ["ip", "link", "set", NEAR, "netns", str(threading.get_native_id())]
            subprocess.run(["nsenter", f"--net={there}", *leave], check=True)
            ip(f"link set {NEAR} netns {daemon.process.pid}")
        ip(f"link set {NEAR} up", f"address add {SERVERS[4]}/24 dev {NEAR}")
        daemon.until(lambda: daemon.log().count("xdp attached") == 2)
        daemon.on_xdp().until(lambda: far.send(datagram(query()).to_frame()) or daemon.report().xdp.received)
        assert far.receive().payload[7] == 1


@pytest.mark.parametrize("far", [2], indirect=True)
def test_status_counts_the_queues_that_were_added_later(far, tmp_path):
    needs("ethtool")
    for name in FAR, NEAR:
        subprocess.run([find("ethtool"), "-L", name, "rx", "1", "tx", "1"], check=True)
    with XdpDaemon(tmp_path) as daemon:
        daemon.on_xdp(1)
        subprocess.run([find("ethtool"), "-L", NEAR, "rx", "2", "tx", "2"], check=True)
        daemon.until(lambda: daemon.report().xdp.interfaces[0].queues == 2)
        assert daemon.queues_in_use() == 1


@pytest.mark.parametrize("far", [2], indirect=True)
def test_check_warns_of_too_little_locked_memory_and_of_jumbo_frames(far, tmp_path):
    daemon = XdpDaemon(tmp_path)
    daemon.configure()
    assert "XDP" not in daemon.cli("check").stderr
    ip(f"link set {NEAR} mtu 9000")
    limit = min(6 << 20, resource.getrlimit(resource.RLIMIT_MEMLOCK)[1] % (1 << 63))  # No limit is -1.
    command = ["prlimit", f"--memlock={limit}", *as_nobody(), *SECONDARYD, "check", "--config", daemon.config]
    check = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert check.returncode == 0
    assert f"no XDP on {NEAR}: each queue locks 5 MiB of memory" in check.stderr
    assert f"{NEAR} has an MTU of 9000, with which most drivers refuse XDP" in check.stderr


def test_without_xdp_the_sockets_answer_and_check_log_and_status_say_why(far, tmp_path):
    with XdpDaemon(tmp_path, xdp='interfaces = "absent"') as daemon:
        daemon.on_xdp(0)
        assert far.ask(datagram(query()))[7] == 1
        assert daemon.logs('xdp not in use: interface=absent reason="there is no such interface"')
        status = daemon.cli("status")
        assert status.returncode == 1 and "the sockets answer: there is no such interface" in status.stdout
        check = daemon.cli("check")
        assert check.returncode == 0
        assert "no XDP on absent: there is no such interface; the sockets will answer" in check.stderr
        assert "xdp.required is set" in daemon.change("[xdp]", "[xdp]\nrequired = true").stderr
    assert daemon.cli("check").returncode == 1
    run = subprocess.run([*SECONDARYD, "run", "--config", daemon.config], capture_output=True, text=True, timeout=60)
    assert run.returncode == 1
    assert "xdp.required is set, and XDP cannot be had on absent: there is no such interface" in run.stderr
