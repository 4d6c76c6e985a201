"""The parts of `bench.compare` that serve one zone."""

import lzma
import random
import re
import subprocess
import time

from bench import measures
from bench.comparison import OURS, QUERIES, RATE
from bench.measures import ZONE
from tests.harness import workloads
from tests.harness.client import KEY_NAME, KEY_SECRET
from tests.harness.ports import HOST, free_port
from tests.harness.servers import KINDS, Zone

TOP_LEVEL_DOMAINS = 1440


def big(run, stack, work):
    names = workloads.mixed_zone(work / "zone", ZONE, run.args.records)
    primary, servers = run.followers(stack, work, work / "zone", "First transfer, s")
    run.mixed_rates("UDP popular names", servers, work, names, "hot", "-e")
    run.mixed_rates("UDP all names alike", servers, work, names, "spread", "-e")
    run.mixed_rates("UDP names that never repeat", servers, work, names, "flood", "-e")
    run.mixed_rates("TCP", servers, work, names, "spread", "-e", "-m", "tcp")
    for kind, server in servers.items():
        run.note("Memory, MB", kind, server.memory_mb())
    for kind, server in [*servers.items()] * run.args.rounds:
        run.note("Outgoing AXFR, CPU-seconds", kind, measures.transfer_cost(server, len(names) * 5 // 2))
    run.changes("One changed record, ms", primary, servers)
    time.sleep(4)
    primary.stop()
    for kind, server in [*servers.items()] * run.args.rounds:
        run.note("Restart, s", kind, measures.restart(server))


def rewrite(run, stack, work):
    """One IXFR that changes the IPv4 address of every host."""
    zone = work / "zone"
    workloads.mixed_zone(zone, ZONE, run.args.records * 2 // 5)
    primary, servers = run.followers(stack, work, zone)
    networks = [" A 192.0.2.", " A 198.51.100."]
    for serial in range(2, 2 + run.args.rounds):
        text = zone.read_text().replace(*networks)
        zone.write_text(text.replace(f"hostmaster {serial - 1} ", f"hostmaster {serial} "))
        networks.reverse()
        primary.reload()
        primary.serving(ZONE, serial)
        for kind, server in servers.items():
            measures.until_idle()
            run.note("A large change, ms", kind, measures.change_latency(server, serial))


def file(run, stack, work):
    workloads.mixed_zone(work / "zone", ZONE, run.args.records)
    for number in range(run.args.rounds):
        for kind in run.kinds:
            with KINDS[kind](work / f"{kind}{number}", [Zone(ZONE, work / "zone")], cpu=0) as server:
                run.note("Loading a zone file, s", kind, measures.until_served(server))


def signed(run, stack, work):
    names = workloads.mixed_zone(work / "zone", ZONE, run.args.records // 10)
    _, servers = run.followers(stack, work, workloads.sign(work / "zone", ZONE, nsec3=True))
    run.mixed_rates("NSEC3 denials", servers, work, names, "flood", "-D")


def root(run, stack, work):
    """Half referrals and half denials, with DO, and no name repeats."""
    if path := run.args.root:
        (zone := work / "zone").write_bytes((lzma.decompress if path.suffix == ".xz" else bytes)(path.read_bytes()))
    else:
        zone = workloads.sign(_like_the_root(work / "zone"), ".")
    domains = sorted(set(re.findall(r"^([a-z0-9-]+\.)\s+\d+\s+IN\s+NS\s", zone.read_text(), re.MULTILINE)))
    _, servers = run.followers(stack, work, zone, zone=".")

    def queries_for(number):
        rng = random.Random(number)
        names = (f"{rng.getrandbits(32):x}.{rng.choice(domains) * rng.randrange(2)}" for _ in range(QUERIES))
        return workloads.write_zone(work / "queries", "".join(f"{name} A\n" for name in names))

    run.rates("Signed root zone", servers, queries_for, "-D")


def _like_the_root(path):
    rng, text = random.Random(1), workloads.apex(".")
    for number, name in enumerate(workloads.labels(TOP_LEVEL_DOMAINS, rng)):
        text += f"{name} DS {number} 13 2 {rng.randbytes(32).hex()}\n"
        for host in (f"{letter}.nic.{name}" for letter in "abcde"):
            text += f"{name} NS {host}\n{host} A 192.0.2.{number % 256}\n{host} AAAA 2001:db8::{number:x}\n"
    return workloads.write_zone(path, text)


def verified(run, stack, work):
    """Of the peers, only Knot DNS checks the signatures of a zone that it is sent."""
    workloads.mixed_zone(work / "zone", ZONE, run.args.records // 20)
    primary = stack.enter_context(measures.primary(work, work / "zone", extra="    dnssec-signing: on\n"))
    servers = {}
    for kind, setting in ("knot", "    dnssec-validation: on"), (OURS, "verify_dnssec = true"):
        zones = [Zone(ZONE, primaries=[primary.port], extra=setting)]
        measures.until_served(servers.setdefault(kind, stack.enter_context(KINDS[kind](work / kind, zones, cpu=0))))
    run.changes("One verified change, ms", primary, servers)


def secure(run, stack, work):
    """Queries signed with TSIG, and queries over TLS, which Knot DNS 3.2 lacks."""
    names = workloads.mixed_zone(work / "zone", ZONE, 10_000)
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout key -out cert"
    subprocess.run(["openssl", *command.split()], cwd=work, check=True, capture_output=True)
    servers, ports = {}, {kind: free_port() for kind in run.kinds if kind != "knot"}
    for kind in run.kinds:
        settings = _tls_settings(kind, ports[kind], work / "cert", work / "key") if kind in ports else {}
        servers[kind] = stack.enter_context(KINDS[kind](work / kind, [Zone(ZONE, work / "zone")], cpu=0, **settings))
        measures.until_served(servers[kind])
    run.mixed_rates("TSIG", servers, work, names, "spread", "-y", f"hmac-sha256:{KEY_NAME}:{KEY_SECRET}")
    for kind, port in [*ports.items()] * run.args.rounds:
        rate = measures.throughput(servers[kind], work / "queries", 2, "-m", "dot", "-p", str(port))
        run.note(f"TLS, {RATE}", kind, rate)


def _tls_settings(kind, port, cert, key):
    if kind == "nsd":
        lines = f"ip-address: {HOST}@{port}", f"tls-port: {port}", f'tls-service-pem: "{cert}"'
        return {"options": "".join(f"  {line}\n" for line in (*lines, f'tls-service-key: "{key}"'))}
    if kind == "bind":
        files = f'tls bench {{ cert-file "{cert}"; key-file "{key}"; }};'
        return {"options": f"listen-on port {port} tls bench {{ {HOST}; }};", "extra": files}
    return {"options": f'listen_tls = ["{HOST}:{port}"]\ntls_cert = "{cert}"\ntls_key = "{key}"'}
