"""UDP answers per CPU-second over a veth pair, through sockets and through XDP, beside NSD and Knot DNS.

It needs root, two processors, and the packages nsd, knot, clang, libbpf-dev, ethtool and iproute2. All traffic stays
between two network namespaces that it makes, and that vanish with it. Run nothing else meanwhile.

Each server has a veth pair of its own, and is asked by 8,192 addresses, with 224 queries outstanding. Each end of a
pair receives in a kernel thread of its own, which keeps the costs apart. What counts is the time of the server's
threads and of its end's thread. The far end's thread is the load generator (wire_load.c), and does not count. All run
on CPU 0, as a card's queue and its worker should. Figures are medians of short rounds in which the servers take turns.
Samples of the replies are checked against the zone.

--newest FOLDER adds the NSD and Knot DNS whose packages, with all their libraries, are unpacked in that folder.

"receiving" is the share of the counted time that the server's end of the pair took. "CPU 0 explained" is the share of
the round that these threads account for: well under 100% means other work on the machine, or a server that waits.
The exit code is 1 if a server did not start, lost a query or gave a wrong reply.
"""

from __future__ import annotations

import argparse
import ctypes
import ipaddress
import json
import os
import signal
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import dns.exception
import dns.flags
import dns.message
import dns.rcode
import dns.rdata
import dns.rdatatype

from tests.harness import workloads
from tests.harness.client import serial, wait
from tests.harness.frames import read_frame
from tests.harness.ports import HOST
from tests.harness.servers import SECONDARYD, Server, Zone

ZONE = "big.test."
QUERIES = 1 << 20  # They are sent over and over, so a flood's names come back, but only after this many others.
CLIENTS = list(ipaddress.ip_network("198.18.0.0/15").subnets(new_prefix=19))
SERVER_MAC, CLIENT_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
WARMING_ROUNDS = 2
TRIPLET = f"{os.uname().machine}-linux-gnu"
PRIORITY = -15  # So that other work on the machine disturbs little.
_INSIDE = "WIRE_SPEED_INSIDE"
_PIDFD_GETFD, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 438, 32, 33


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True).stdout


def pin(thread: int, cpu: int) -> None:
    os.sched_setaffinity(thread, {cpu})
    os.setpriority(os.PRIO_PROCESS, thread, PRIORITY)


def kernel_threads(prefix: str) -> set[int]:
    found = set()
    for path in Path("/proc").glob("[0-9]*/comm"):
        with suppress(OSError):
            if path.read_text().startswith(prefix):
                found.add(int(path.parent.name))
    return found


def cpu_seconds(threads: set[int]) -> float:
    """The scheduler's own count, which includes the interrupts and softirqs that ran on a thread's time."""
    nanoseconds = 0
    for thread in threads:
        with suppress(OSError):
            nanoseconds += int(Path(f"/proc/{thread}/schedstat").read_text().split()[0])
    return nanoseconds / 1e9


def sockets_of(pid: int) -> Iterator[socket.socket]:
    """A copy of each of a process's sockets, one at a time."""
    with open(os.pidfd_open(pid), "rb", buffering=0) as process:
        for path in Path(f"/proc/{pid}/fd").iterdir():
            if (
                path.is_socket()
                and (copy := ctypes.CDLL(None).syscall(_PIDFD_GETFD, process.fileno(), int(path.name), 0)) >= 0
            ):
                with socket.socket(0, 0, 0, copy) as sock:
                    yield sock


def socket_datagrams() -> int:
    """How many datagrams have come through this namespace's UDP sockets."""
    return int(Path("/proc/net/snmp").read_text().split("\nUdp: ")[2].split()[0])


class Link:
    """A veth pair from this namespace to that of the process `clients`, which owns all the source addresses."""

    def __init__(self, number: int, clients: int) -> None:
        self.name, self.far_name = f"s{os.getpid()}x{number}", f"c{os.getpid()}x{number}"
        self.address, gateway, self.sources = f"192.0.2.{4 * number + 1}", f"192.0.2.{4 * number + 2}", CLIENTS[number]
        self.there = ["nsenter", "--target", str(clients), "--net", "--mount"]
        queues = "numrxqueues", 1, "numtxqueues", 1
        run("ip", "link", "add", self.name, "address", SERVER_MAC, *queues, "type", "veth",
            "peer", "name", self.far_name, "address", CLIENT_MAC, *queues, "netns", clients)  # fmt: skip
        for where, name, address in ([], self.name, self.address), (self.there, self.far_name, gateway):
            run(*where, "ip", "address", "add", f"{address}/30", "dev", name)
            run(*where, "ip", "link", "set", name, "up")
            run(*where, "ethtool", "--features", name, "gro", "on")  # This gives a veth a receive ring and NAPI.
            run(*where, "sh", "-c", f"echo 1 > /sys/class/net/{name}/threaded")
        run(*self.there, "ip", "route", "add", "local", self.sources, "dev", "lo")
        run("ip", "neighbour", "add", gateway, "lladdr", CLIENT_MAC, "dev", self.name)
        run("ip", "route", "add", self.sources, "via", gateway)

    def place_threads(self) -> tuple[set[int], set[int]]:
        """Give each end's thread its processor, and return the near and the far one."""
        near, far = kernel_threads(f"napi/{self.name}-"), kernel_threads(f"napi/{self.far_name}-")
        if not near or not far:
            sys.exit("the kernel's NAPI threads cannot be seen, so their time cannot be counted")
        for thread in near | far:
            pin(thread, 0)
            os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))  # It lets the server finish its batch.
        return near, far


class Wired(Server):
    """A server on port 53 of a link, and on loopback to show that it is ready. `root` is / or the --newest folder."""

    def __init__(self, folder: Path, zone_file: Path, link: Link, root: Path, xdp: bool) -> None:
        super().__init__(folder, [Zone(ZONE, zone_file)], cpu=0)
        self.zone_file, self.link, self.root, self.xdp = zone_file, link, root, xdp

    def packaged(self, program: str) -> list[str]:
        """A program under `root`, with that root's libraries, unless this server's folder has one of the name."""
        libraries = self.root / "usr/lib" / TRIPLET
        return [
            str(next(libraries.glob("ld-linux*"))),
            "--library-path",
            f"{self.folder}:{libraries}",
            str(self.root / program),
        ]

    def adapt(self, log: str) -> bool:
        """After a failed start: whether something has been changed, so that another is worth trying."""
        return False

    def objection(self) -> str | None:
        """Why it cannot be measured, if that is known before it starts."""
        return None

    def is_ready(self) -> bool:
        return bool(serial(self.port, ZONE, 0.5)) and (
            not self.xdp or "prog/xdp" in run("ip", "link", "show", self.link.name)
        )

    def place_threads(self) -> set[int]:
        """Knot DNS picks processors for its threads, whatever it was started with."""
        with suppress(OSError):
            Path(f"/proc/{self.process.pid}/autogroup").write_text(str(PRIORITY))
        threads = {int(task.name) for pid in self.pids() for task in Path(f"/proc/{pid}/task").glob("*")}
        for thread in threads:
            with suppress(ProcessLookupError):
                pin(thread, 0)
        return threads

    def widen_buffers(self) -> None:
        """A socket's default buffer is too small for all the outstanding queries. No server is to lose by that."""
        for pid in self.pids():
            for sock in sockets_of(pid):
                if sock.getsockopt(socket.SOL_SOCKET, socket.SO_PROTOCOL) == socket.IPPROTO_UDP:
                    for option in _SO_SNDBUFFORCE, _SO_RCVBUFFORCE:
                        sock.setsockopt(socket.SOL_SOCKET, option, 4 << 20)


class WiredNsd(Wired):
    def objection(self) -> str | None:
        if (
            self.xdp
            and subprocess.run(["prlimit", "--memlock=unlimited", "true"], stderr=subprocess.DEVNULL).returncode
        ):
            return "NSD uses XDP only if it may lift its limit of locked memory, and root may not do that here"
        return None

    def configure(self) -> list[str]:
        d = self.folder
        program = self.root / "usr/lib/bpf/nsd/xdp-dns-redirect_kern.o"
        xdp = f'xdp-interface: {self.link.name}\n  xdp-program-path: "{program}"'
        text = f"""server:
  ip-address: {HOST}@{self.port}
  ip-address: {self.link.address}@53
  {xdp if self.xdp else ""}
  server-count: 1
  username: ""
  chroot: ""
  database: ""
  zonesdir: "{d}"
  pidfile: "{d}/pid"
  xfrdfile: "{d}/xfrd.state"
  xfrdir: "{d}"
  zonelistfile: "{d}/zone.list"
  rrl-ratelimit: 0
  minimal-responses: yes
remote-control:
  control-enable: no
zone:
  name: "{ZONE}"
  zonefile: "{self.zone_file}"
"""
        return [*self.packaged("usr/sbin/nsd"), "-d", "-c", self.write("nsd.conf", text)]


class WiredKnot(Wired):
    def configure(self) -> list[str]:
        text = f"""server:
  listen: [{HOST}@{self.port}, {self.link.address}@53]
  rundir: "{self.folder}"
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: "{self.folder}"
zone:
  - domain: {ZONE}
    file: "{self.zone_file}"
    zonefile-sync: -1
    journal-content: none
"""
        text += f"xdp:\n  listen: {self.link.name}@53\n" if self.xdp else ""
        return [*self.packaged("usr/sbin/knotd"), "-c", self.write("knot.conf", text)]

    def adapt(self, log: str) -> bool:
        """Some kernels do not offer bpf_xdp_adjust_meta. Knot DNS ignores its result, and needs it only for VLANs.

        So it gets a copy of its library in which the XDP program does not make that one call.
        """
        if "cannot use helper bpf_xdp_adjust_meta" not in log:
            return False
        library = min((self.root / "usr/lib" / TRIPLET).glob("libknot.so.[0-9]*"))
        call, zero, code = (
            struct.pack("<BBhi", 0x85, 0, 0, 54),
            struct.pack("<BBhi", 0xB7, 0, 0, 0),
            library.read_bytes(),
        )
        if code.count(call) != 1:
            return False
        (self.folder / library.name).write_bytes(code.replace(call, zero))
        print(
            f"{self.folder.name} runs without its call of bpf_xdp_adjust_meta, which the kernel lacks", file=sys.stderr
        )
        return True


class WiredSecondaryd(Wired):
    def configure(self) -> list[str]:
        text = (
            f'[server]\nlisten = ["{HOST}:{self.port}", "{self.link.address}:53"]\nstate_dir = "state"\nworkers = 1\n'
        )
        text += f'\n[xdp]\ninterfaces = ["{self.link.name}"]\nrequired = true\n' if self.xdp else ""
        text += f'\n[zones."{ZONE}"]\nfile = "{self.zone_file}"\n'
        return [*SECONDARYD, "run", "--config", self.write("config.toml", text)]


KINDS: dict[str, type[Wired]] = {"nsd": WiredNsd, "knot": WiredKnot, "secondaryd": WiredSecondaryd}
INSTALLED = "nsd,knot,knot-xdp,secondaryd,secondaryd-xdp"
NEWEST = "nsd-new,nsd-new-xdp,knot-new,knot-new-xdp"


def check_frame(query: bytes, reply: bytes) -> None:
    asked, answered = read_frame(query), read_frame(reply)
    assert answered, "wrong lengths or checksums"
    assert answered == asked.answered(answered.payload), "wrong addresses or ports"


def check_message(query: bytes, reply: bytes, records: dict[str, list[str]]) -> None:
    question, message = dns.message.from_wire(query).question[0], dns.message.from_wire(reply)
    assert reply[12 : len(query) - 11] == query[12:-11], "the question came back changed"
    assert message.edns == 0 and message.flags & dns.flags.QR and not message.flags & dns.flags.TC, (
        "wrong flags, or no EDNS"
    )
    lines = records.get(question.name[0].decode().lower(), [])
    held = {dns.rdata.from_text("IN", *line.split(None, 1)) for line in lines}
    cut = {rdata for rdata in held if rdata.rdtype == dns.rdatatype.NS}
    wanted = cut or {rdata for rdata in held if rdata.rdtype == question.rdtype}
    assert message.rcode() == (dns.rcode.NOERROR if held else dns.rcode.NXDOMAIN), "wrong RCODE"
    assert bool(message.flags & dns.flags.AA) != bool(cut), "wrong AA bit"
    if wanted:
        rrsets = message.authority if cut else message.answer
        assert [(rrset.name, set(rrset)) for rrset in rrsets] == [(question.name, wanted)], "wrong records"
    else:
        assert not message.answer and [rrset.rdtype for rrset in message.authority] == [dns.rdatatype.SOA], (
            "wrong denial"
        )


class Bench:
    """One run's zone, load generator and servers, and its samples by mix and server."""

    def __init__(self, args: argparse.Namespace, stack: ExitStack) -> None:
        self.args, self.stack = args, stack
        self.work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.servers: dict[str, Wired] = {}
        self.samples: dict[str, dict[str, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
        self.faults: list[str] = []
        self.checked = 0
        source = Path(__file__).with_name("wire_load.c")
        run(
            "clang",
            "-O2",
            "-g",
            "-target",
            "bpf",
            f"-I/usr/include/{TRIPLET}",
            "-c",
            source,
            "-o",
            self.work / "load.o",
        )
        run("clang", "-O2", source, "-lbpf", "-o", self.work / "load")
        self.names = workloads.mixed_zone(self.work / "zone", ZONE, args.records)
        self.records: dict[str, list[str]] = defaultdict(list)
        for line in (self.work / "zone").read_text().splitlines():
            label, rest = line.split(None, 1)
            self.records[label].append(rest)
        self.clients = self.client_namespace()

    def client_namespace(self) -> int:
        """A process that holds it until our end of its standard input closes."""
        script = "mount -t sysfs sysfs /sys && ip link set lo up && echo && exec cat"
        holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.stack.enter_context(holder).stdout.readline()
        return holder.pid

    def start(self, number: int, kind: str) -> None:
        name, *traits = kind.split("-")
        root = self.args.newest.resolve() if "new" in traits else Path("/")
        link = Link(number, self.clients)
        server = KINDS[name](self.work / kind, self.work / "zone", link, root, "xdp" in traits)
        if objection := server.objection():
            print(f"{kind} is left out: {objection}", file=sys.stderr)
            return
        self.stack.callback(server.stop, kill=True)
        for _ in range(2):
            server.start()
            wait(lambda: server.process.poll() is not None or serial(server.port, ZONE, 0.5), 300, 0.1)
            if wait(server.is_ready, 2, 0.1) is not None:
                server.widen_buffers()
                self.servers[kind] = server
                return
            server.stop(kill=True)
            if not server.adapt(log := (server.folder / "log").read_text()):
                break
        self.faults.append(f"{kind} did not start: " + " | ".join(log.splitlines()[-4:]))

    def generator(self, link: Link, queries: Path) -> subprocess.Popen[str]:
        command = [*link.there, self.work / "load", self.work / "load.o", link.far_name, SERVER_MAC, link.address,
                   link.sources[0], link.sources.num_addresses, queries, int(self.args.seconds * 1000)]  # fmt: skip
        process = subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        if not process.stdout.readline():
            sys.exit("the load generator did not start")
        return process

    def load(self, kind: str, generator: subprocess.Popen[str]) -> dict[str, float]:
        """One round."""
        server = self.servers[kind]
        near, far = server.link.place_threads()
        groups = server.place_threads(), near | kernel_threads("ksoftirqd/0\n"), far
        before, datagrams = list(map(cpu_seconds, groups)), socket_datagrams()
        print(file=generator.stdin, flush=True)
        words = generator.stdout.readline().split() or sys.exit("the load generator failed")
        serving, receiving, generating = (
            cpu_seconds(group) - start for group, start in zip(groups, before, strict=True)
        )
        sent, replies, answers = map(int, words[:3])
        if answers < sent:  # A lost query is not replaced, so the figure is for fewer outstanding.
            self.faults.append(
                f"{kind} lost {sent - replies} of {sent} queries, and {replies - answers} replies were errors"
            )
        if server.xdp and socket_datagrams() - datagrams > sent / 100:
            self.faults.append(f"{kind} took its queries through a socket, not through XDP")
        self.verify(kind, list(zip(words[3::2], words[4::2], strict=True)))
        spent = serving + receiving
        return {
            "rate": answers / spent,
            "receiving": receiving / spent,
            "explained": (spent + generating) / self.args.seconds,
        }

    def verify(self, kind: str, pairs: list[tuple[str, str]]) -> None:
        for pair in pairs:
            query, reply = map(bytes.fromhex, pair)
            self.checked += 1
            try:
                check_frame(query, reply)
                check_message(query[42:], reply[42:], self.records)
            except (AssertionError, dns.exception.DNSException, struct.error) as error:
                self.faults.append(f"{kind}: {error}; the query and reply were {pair[0]} and {pair[1]}")
                return

    def measure(self, mix: str) -> None:
        queries = workloads.query_mix(self.work / "queries", ZONE, self.names, mix, QUERIES, seed=mix)
        with ExitStack() as stack:
            generators = {
                kind: stack.enter_context(self.generator(server.link, queries)) for kind, server in self.servers.items()
            }
            for number in range(-WARMING_ROUNDS, self.args.rounds):
                for kind, generator in generators.items():
                    sample = self.load(kind, generator)
                    if number >= 0:
                        self.samples[mix][kind].append(sample)

    def ratio(self, mix: str, kind: str, peers: list[str]) -> float:
        """Against the best of the peers, round by round, since the machine's speed drifts."""
        rates = {name: [sample["rate"] for sample in samples] for name, samples in self.samples[mix].items()}
        return min(
            statistics.median(ours / theirs for ours, theirs in zip(rates[kind], rates[peer], strict=True))
            for peer in peers
        )

    def report(self) -> None:
        def median(kind: str, figure: str, *mixes: str) -> float:
            return statistics.median(sample[figure] for mix in mixes for sample in self.samples[mix][kind])

        if self.args.json:
            self.args.json.write_text(json.dumps(self.samples, indent=1))
        mixes = list(self.samples)
        print(f"{'answers/cpu-s':44}" + "".join(f"{mix:>11}" for mix in mixes) + "   receiving   CPU 0 explained")
        for kind in self.servers:
            rates = "".join(f"{median(kind, 'rate', mix):>11,.0f}" for mix in mixes)
            print(
                f"{kind:44}{rates}{median(kind, 'receiving', *mixes):>12.0%}{median(kind, 'explained', *mixes):>18.0%}"
            )
        print()
        for kind in (kind for kind in self.servers if kind.startswith("secondaryd")):
            for way, xdp in ("sockets", False), ("XDP", True):
                if peers := [
                    name
                    for name, server in self.servers.items()
                    if server.xdp == xdp and not name.startswith("secondaryd")
                ]:
                    print(
                        f"{f'{kind} / the best peer on {way}':44}"
                        + "".join(f"{self.ratio(mix, kind, peers):>11.2f}" for mix in mixes)
                    )
        print(
            f"\n{self.checked:,} replies checked, {len(self.faults)} faults",
            *list(dict.fromkeys(self.faults))[:10],
            sep="\n",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=float, default=0.25)
    parser.add_argument("--mixes", default="hot,spread,flood")
    parser.add_argument("--servers", help=f"default: {INSTALLED}, and with --newest {NEWEST}")
    parser.add_argument("--newest", type=Path, metavar="FOLDER")
    parser.add_argument("--json", type=Path)
    args = parser.parse_args()
    if os.environ.pop(_INSIDE, None) != str(os.getpid()):
        script = 'mount -t sysfs sysfs /sys && mount -t bpf bpf /sys/fs/bpf && ip link set lo up && exec "$@"'
        command = [
            "unshare",
            "--net",
            "--mount",
            "sh",
            "-c",
            script,
            "sh",
            sys.executable,
            "-m",
            "bench.wire",
            *sys.argv[1:],
        ]
        os.execvpe("unshare", command, os.environ | {_INSIDE: str(os.getpid())})
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    os.sched_setaffinity(0, {1})
    with ExitStack() as stack:
        bench = Bench(args, stack)
        kinds = args.servers or (f"{NEWEST},{INSTALLED}" if args.newest else INSTALLED)
        for number, kind in enumerate(kinds.split(",")):
            bench.start(number, kind)
        for mix in args.mixes.split(","):
            bench.measure(mix)
        bench.report()
    return 1 if bench.faults else 0


if __name__ == "__main__":
    sys.exit(main())
