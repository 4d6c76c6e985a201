"""How many upstream queries does cache sharing save?

    tests/isolated python -m bench.sharing [--queries N] [--names N]

Three resolvers start cold in front of one zone. The same Zipf stream of questions is spread over them at random,
as anycast or a load balancer would, once without sharing and once with it.
"""

import argparse
import random
import tempfile
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path

import trio

from secondaryd.net.exchange import Exchange
from secondaryd.wire.constants import RD, A
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_from_text
from tests.harness.asking import over_udp
from tests.harness.client import KEY_SECRET, ask, to_text
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import SecondarydCache
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex

ZONE = "shared.test."
RESOLVERS = 3


def zipf_stream(queries: int, names: int, seed: int) -> list[list[int]]:
    """For each resolver, the ranks of the names that it is asked."""
    rng = random.Random(seed)
    weights = list(accumulate(1 / rank for rank in range(1, names + 1)))
    streams: list[list[int]] = [[] for _ in range(RESOLVERS)]
    for rank in rng.choices(range(names), cum_weights=weights, k=queries):
        rng.choice(streams).append(rank)
    return streams


async def put(ports: list[int], streams: list[list[int]]) -> None:
    async def client(port: int, ranks: list[int]) -> None:
        questions = [Question(name_from_text(f"h{rank}.{ZONE}"), A) for rank in ranks]
        exchanges = [Exchange(Message(flags=RD, question=question)) for question in questions]
        await over_udp((HOST, port), exchanges, timeout=10)
        if unanswered := sum(not exchange.reply.answer for exchange in exchanges):
            raise SystemExit(f"{unanswered} questions got no address")

    async with trio.open_nursery() as nursery:
        for port, ranks in zip(ports, streams, strict=True):
            nursery.start_soon(client, port, ranks)


def upstream_queries(folder: Path, origin: Secondaryd, streams: list[list[int]], *, shared: bool) -> int:
    ports = [free_port() for _ in streams]
    peers = list(map(to_text, ports))
    sharing = f'[keys.share]\nsecret = "{KEY_SECRET}"\n[resolver.sharing]\nkey = "share"\npeers = {peers}\n' * shared
    with ExitStack() as stack:
        resolvers = [SecondarydCache(folder / str(p), ZONE, origin.address, port=p, extra=sharing) for p in ports]
        for resolver in list(map(stack.enter_context, resolvers)):
            resolver.until(lambda port=resolver.port: ask(port, ZONE, "SOA"))
        trio.run(put, ports, streams)
        return sum(resolver.status()["resolver"]["counters"]["upstream_queries"] for resolver in resolvers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--queries", type=int, default=150_000)
    parser.add_argument("--names", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    streams = zipf_stream(args.queries, args.names, args.seed)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "zone").write_text(apex(ZONE) + "".join(f"h{rank} A 192.0.2.1\n" for rank in range(args.names)))
        with Secondaryd(folder / "origin", [Zone(ZONE, folder / "zone")]) as origin:
            origin.serving()
            alone, shared = (upstream_queries(folder, origin, streams, shared=on) for on in (False, True))
    print(f"{args.queries:,} questions to {RESOLVERS} resolvers, {len(set().union(*streams)):,} distinct names")
    print(f"upstream queries: {alone:,} without sharing, {shared:,} with it ({1 - shared / alone:.0%} fewer)")


if __name__ == "__main__":
    main()
