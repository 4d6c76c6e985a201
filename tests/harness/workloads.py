"""Seeded zones and query mixes of the shapes that secondaries carry."""

from __future__ import annotations

import os
import random
import string
import subprocess
import time
from pathlib import Path

from tests.harness.needs import needs


def apex(zone: str, serial: int = 1, timers: str = "3600 600 604800 300") -> str:
    """SOA, NS and the name server's address."""
    soa = f"@ SOA ns hostmaster {serial} {timers}"
    return f"$ORIGIN {zone}\n$TTL 3600\n{soa}\n@ NS ns\nns A 127.0.0.1\n"


def write_zone(path: Path, text: str) -> Path:
    """Write a zone file so that a reload notices, however soon it follows the last one."""
    earlier = path.stat().st_mtime if path.exists() else None
    path.write_text(text)
    if earlier is not None:
        later = max(earlier, time.time()) + 1
        os.utime(path, (later, later))
    return path


def labels(count: int, rng: random.Random) -> list[str]:
    return ["".join(rng.choices(string.ascii_lowercase, k=rng.randint(3, 9))) + f"{i:x}" for i in range(count)]


def mixed_zone(path: Path, zone: str, records: int, seed: int = 1) -> list[str]:
    """Write about `records` records, half hosts and half delegations; return the labels."""
    rng = random.Random(seed)
    names = labels(records * 2 // 5, rng)
    with path.open("w") as out:
        out.write(apex(zone))
        for i, name in enumerate(names):
            if i % 2:
                host = f"dns{rng.randrange(500)}.example."
                out.write(f"{name} NS a.{host}\n{name} NS b.{host}\n")
                out.write(f"{name} DS {i % 65536} 13 2 {rng.randbytes(32).hex()}\n")
            else:
                out.write(f"{name} A 192.0.2.{i % 256}\n")
                out.write(f"{name} AAAA 2001:db8::{i >> 16:x}:{i & 65535:x}\n")
    return names


def sign(path: Path, zone: str, *, nsec3: bool = False) -> Path:
    """Sign a zone file with a new ECDSA P-256 key, using ldns; return the signed file."""
    needs("ldns-keygen", "ldns-signzone")
    key = subprocess.check_output(
        ["ldns-keygen", "-a", "ECDSAP256SHA256", "-k", zone], cwd=path.parent, text=True
    ).strip()
    signed = path.with_suffix(".nsec3" if nsec3 else ".nsec")
    denial = ["-n", "-t", "0"] if nsec3 else []
    subprocess.run(["ldns-signzone", *denial, "-o", zone, "-f", signed, path, key], cwd=path.parent, check=True)
    return signed


def query_mix(path: Path, zone: str, names: list[str], kind: str, count: int, seed: str) -> Path:
    """Write a dnsperf file. hot: Zipf-like names. spread: all alike. flood: never repeated."""
    rng = random.Random(seed)
    with path.open("w") as out:
        for _ in range(count):
            if kind == "flood":
                name = f"{rng.getrandbits(48):x}"
            elif kind == "hot":
                name = names[int(len(names) ** rng.random()) - 1]
            else:
                name = rng.choice(names)
            name = "".join(c.upper() if rng.random() < 0.5 else c for c in name) if rng.random() < 0.3 else name
            out.write(f"{name}.{zone} {rng.choice(('A', 'A', 'A', 'AAAA', 'MX'))}\n")
    return path
