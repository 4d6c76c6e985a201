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
import json
import os
import signal
import statistics
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import dns.exception
import dns.flags
import dns.message
import dns.rcode
import dns.rdata
import dns.rdatatype

from bench.wire_link import SERVER_MAC, Link, cpu_seconds, kernel_threads, run, socket_datagrams
from bench.wire_servers import INSTALLED, KINDS, NEWEST, TRIPLET, ZONE, Wired
from tests.harness import workloads
from tests.harness.client import serial, wait
from tests.harness.frames import read_frame

QUERIES = 1 << 20  # They are sent over and over, so a flood's names come back, but only after this many others.
WARMING_ROUNDS = 2
_INSIDE = "WIRE_SPEED_INSIDE"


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
