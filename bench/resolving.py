"""The parts of `bench.compare` that set the resolver beside Unbound and BIND."""

from contextlib import ExitStack

from bench import measures
from bench.comparison import OURS
from bench.measures import ZONE
from tests.harness import workloads
from tests.harness.client import ask
from tests.harness.resolvers import BindCache, SecondarydCache, Unbound

CACHES = {"nsd": Unbound, "bind": BindCache, OURS: SecondarydCache}
NAMES_IN_A_ROUND = 20_000


def _resolvers(run, stack, work, origin, keys=None):
    caches = {}
    for kind in filter(CACHES.__contains__, run.kinds):
        cache = caches[kind] = stack.enter_context(CACHES[kind](work / kind, ZONE, origin.port, keys, cpu=0))
        measures.seconds_until(lambda cache=cache: ask(cache.port, ZONE, "SOA"))
    return caches


def cache(run, stack, work):
    names = workloads.mixed_zone(work / "zone", ZONE, 5_000)[::2]
    caches = _resolvers(run, stack, work, stack.enter_context(measures.primary(work, work / "zone")))
    (work / "all").write_text("".join(f"{name}.{ZONE} {rtype}\n" for name in names for rtype in ("A", "AAAA", "MX")))
    for one in caches.values():
        measures.throughput(one, work / "all", 30, "-e", "-n", "2")
    run.mixed_rates("Resolver cache hits", caches, work, names, "hot", "-e")


def misses(run, stack, work):
    """Each name is asked for once, 32 at a time."""
    rounds = run.args.rounds
    names = workloads.mixed_zone(work / "zone", ZONE, 5 * NAMES_IN_A_ROUND * rounds)[::2]
    origin = stack.enter_context(measures.primary(work, workloads.sign(work / "zone", ZONE)))

    def queries_for(number):
        return workloads.write_zone(work / "queries", "".join(f"{name}.{ZONE} A\n" for name in names[number::rounds]))

    keys = ask(origin.port, ZONE, "DNSKEY").answer[0]
    for figure, anchor, flag, transport in (
        ("Resolver cache misses", None, "-e", "udp"),
        ("Resolver misses over TCP", None, "-e", "tcp"),
        ("Resolver misses, validated", keys, "-D", "udp"),
    ):
        with ExitStack() as running:
            caches = _resolvers(run, running, work / f"{transport}{flag}", origin, anchor)
            run.rates(figure, caches, queries_for, flag, "-m", transport, "-n", "1", "-q", "32", seconds=10)
