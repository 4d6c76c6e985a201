"""Does an EXPIRE message cost the same in a small cache and in a large one?

    python -m bench.expire_cost [--sizes 10000,1000000] [--messages N]

It times the resolver from a TSIG-signed message's bytes to its signed reply's, in one process and without sockets.
Every message deletes a cached RRset and its finished response. The caches take turns, and the median is shown.
A million entries need about 1 GB of memory.
"""

import argparse
import base64
import random
import secrets
import statistics
import time
from pathlib import Path

import trio

from secondaryd.config.load import load_text
from secondaryd.net.client import Client
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.service import ResolverService
from secondaryd.wire.constants import RD, A
from secondaryd.wire.expire import Scope, build
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import Tsig

CLIENT = Client("127.0.0.1")
CONFIG = f"""[keys.flush]
secret = "{base64.b64encode(secrets.token_bytes(32)).decode()}"
[resolver]
stub = {{ "cost.test" = ["127.0.0.1:5300"] }}  # Never asked.
cache_size = "16G"
expire_rate = 1000000
expire_senders = [{{ zones = ["cost.test"], key = "flush" }}]
"""


def host(number: int) -> bytes:
    return name_from_text(f"h{number}.cost.test")


class Subject:
    """A resolver with a full cache, and the names that are still in it."""

    def __init__(self, size: int, wanted: int) -> None:
        config = load_text(CONFIG, Path("config.toml"))
        self._key, self._service = config.keys["flush"], ResolverService(resolver_config(config))
        for number in range(size):
            self._service.engine.learn([Record(host(number), A, 86400, bytes([192, 0, 2, 1]))])
        self._victims = random.Random(size).sample(range(size), wanted)

    def seconds_to_expire(self, scope: Scope) -> float:
        name, dispatcher, cache = host(self._victims.pop()), self._service.dispatcher, self._service.engine.cache
        dispatcher.handle(Message(flags=RD, question=Question(name, A)).to_wire(), CLIENT)
        packet, before = Tsig(self._key).sign(build(name, A, scope).to_wire()), len(cache)
        started = time.perf_counter()
        dispatcher.handle(packet, CLIENT)
        seconds = time.perf_counter() - started
        if len(cache) != before - 1 or self._service.responses.size:
            raise SystemExit("a message did not delete exactly its RRset")
        return seconds


async def measure(sizes: list[int], messages: int) -> None:
    subjects = [Subject(size, messages * len(Scope)) for size in sizes]
    print(f"{'entries':10}" + "".join(f"{size:>14,}" for size in sizes) + "   ratio")
    for scope in Scope:
        turns = [[subject.seconds_to_expire(scope) for subject in subjects] for _ in range(messages)]
        medians = [statistics.median(column) * 1e6 for column in zip(*turns, strict=True)]
        figures = "".join(f"{median:11.0f} µs" for median in medians)
        print(f"{scope.name.lower():10}{figures}{medians[-1] / medians[0]:8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", default="10000,1000000")
    parser.add_argument("--messages", type=int, default=500, help="for each scope and size")
    args = parser.parse_args()
    sizes = sorted(map(int, args.sizes.split(",")))
    if args.messages * len(Scope) > sizes[0]:
        parser.error(f"the smallest cache has too few entries for {len(Scope)} times --messages")
    trio.run(measure, sizes, args.messages)


if __name__ == "__main__":
    main()
