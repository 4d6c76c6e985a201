"""What a query over QUIC costs the server, beside Knot DNS. It needs Knot DNS 3.3 or later first on the PATH."""

import statistics
import tempfile
from itertools import cycle, islice
from pathlib import Path

import dns.message

from bench.measures import ZONE, prepare, report
from tests.harness.ports import HOST, free_port
from tests.harness.quic import QuicClient
from tests.harness.servers import Knot, Secondaryd, Zone
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority

NAMES = 10_000
ROUNDS = 3
ON_A_CONNECTION = 1000  # Knot DNS allows 1,024.
FRAMES = [
    dns.message.make_query(f"h{number}.{ZONE}", "A", id=0).to_wire(prepend_length=True) for number in range(NAMES)
]


def exchange(client, frames):
    for stream in [client.send(frame) for frame in frames]:
        (reply,) = client.messages(stream)
        assert reply[7] == 1, "a query got no answer"


def on_lasting_connections(port, count, at_once):
    frames = cycle(FRAMES)
    for _ in range(count // ON_A_CONNECTION):
        with QuicClient(port) as client:
            for _ in range(ON_A_CONNECTION // at_once):
                exchange(client, islice(frames, at_once))


def on_new_connections(port, count):
    for frame in FRAMES[:count]:
        with QuicClient(port) as client:
            exchange(client, [frame])


LOADS = {
    "one query at a time": (8000, lambda port, count: on_lasting_connections(port, count, 1)),
    "eight at a time": (24_000, lambda port, count: on_lasting_connections(port, count, 8)),
    "a new connection for each": (400, on_new_connections),
}


def busy_seconds(server):
    """Of all its threads, to the nanosecond."""
    threads = [thread for pid in server.pids() for thread in Path(f"/proc/{pid}/task").iterdir()]
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def microseconds(server, port, count, load):
    before = busy_seconds(server)
    load(port, count)
    return (busy_seconds(server) - before) / count * 1e6


def main():
    prepare()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        records = "".join(f"h{number} A 192.0.2.1\n" for number in range(NAMES))
        zones = [Zone(ZONE, write_zone(folder / "zone", apex(ZONE) + records))]
        cert, key = Authority(folder).issue("ns.test")
        their_port = free_port()
        our_port = free_port()
        theirs = f'  listen-quic: {HOST}@{their_port}\n  cert-file: "{cert}"\n  key-file: "{key}"'
        ours = f'listen_quic = "{HOST}:{our_port}"\ntls_cert = "{cert}"\ntls_key = "{key}"'
        with (
            Knot(folder / "knot", zones, cpu=0, options=theirs) as knot,
            Secondaryd(folder / "ours", zones, cpu=0, options=ours) as secondaryd,
        ):
            servers = (knot.serving(), their_port), (secondaryd.serving(), our_port)
            for title, (count, load) in LOADS.items():
                rounds = [[microseconds(*server, count, load) for server in servers] for _ in range(ROUNDS)]
                knots, our = map(statistics.median, zip(*rounds, strict=True))
                report(f"{title}, CPU µs a query", Knot_DNS=knots, secondaryd=our, ratio=our / knots)


if __name__ == "__main__":
    main()
