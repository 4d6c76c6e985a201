"""After each kind of change, how much of a zone is still cached?

    tests/isolated python -m bench.flush_loss [--signing none nsec nsec3]

Every cache is warmed with the addresses of 200 hosts, and with the answer that the change is about to alter. Once all
have confirmed, and repeated their flush, that answer must be new. A host counts as still cached if its TTL has aged.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import dns.query
import dns.update

from tests.harness.hierarchy import Hierarchy, ask_all, parse, zone_head
from tests.harness.ports import HOST
from tests.harness.resolvers import RESOLVERS

ZONE, TTL = "loss.example.", 3600
HOSTS = [(f"h{n}.{ZONE}", "A") for n in range(200)]
CACHES = [*RESOLVERS, "dnsdist-before-us"]
RECORDS = "www TXT old\nold TXT old\n*.wild TXT old\nh50 MX 1 .\n"
# The name whose TXT answer changes, the owner that is edited, and its new text or None.
CHANGES = {
    "Record altered": ("www", "www", "new"),
    "Name added": ("h100a", "h100a", "new"),
    "Name added that sorts first": ("_acme-challenge", "_acme-challenge", "new"),
    "Name added below a new empty one": ("parent", "child.parent", "new"),
    "Type added": ("h50", "h50", "new"),
    "Name removed": ("old", "old", None),
    "Wildcard altered": ("any.wild", "*.wild", "new"),
    "Type added at the apex": ("@", "@", "new"),
}


def gist(address: tuple[str, int], name: str) -> tuple[int, list[str]]:
    question = ZONE if name == "@" else f"{name}.{ZONE}", "TXT"
    reply = parse(ask_all(address, [question])[question])
    return reply.rcode(), [str(rdata) for rrset in reply.answer for rdata in rrset]


def kept_after(hierarchy: Hierarchy, asked: str, owner: str, text: str | None) -> dict[str, float]:
    """The percentage of the hosts that each cache still holds."""
    for cache in hierarchy.caches.values():
        ask_all(cache.address, HOSTS)
        gist(cache.address, asked)
    update = dns.update.UpdateMessage(ZONE)
    update.replace(owner, TTL, "TXT", text) if text else update.delete(owner, "TXT")
    dns.query.tcp(update, HOST, port=hierarchy.primary.port, timeout=20)
    hierarchy.announce([ZONE])
    time.sleep(2.2)
    kept = {}
    for name, cache in hierarchy.caches.items():
        assert gist(cache.address, asked) == gist(hierarchy.primary.address, asked), f"{name} is stale for {asked}"
        ttls = [parse(wire).answer[0].ttl for wire in ask_all(cache.address, HOSTS).values()]
        kept[name] = 100 * sum(ttl < TTL - 1 for ttl in ttls) / len(HOSTS)
    return kept


def hierarchy_in(folder: Path, signing: str, caches: list[str]) -> Hierarchy:
    text = zone_head(ZONE) + RECORDS + "".join(f"{name} A 127.0.2.1\n" for name, _ in HOSTS)
    return Hierarchy(folder, {ZONE: text}, signing, caches)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--signing", nargs="+", choices=["none", "nsec", "nsec3"], default=["none", "nsec", "nsec3"])
    for signing in parser.parse_args().signing:
        print(f"{signing:34}" + "".join(f"{name:>19}" for name in CACHES))
        with tempfile.TemporaryDirectory() as folder, hierarchy_in(Path(folder), signing, CACHES) as hierarchy:
            hierarchy.start()
            for title, change in CHANGES.items():
                kept = kept_after(hierarchy, *change)
                print(f"{title:34}" + "".join(f"{share:19.1f}" for share in kept.values()), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
