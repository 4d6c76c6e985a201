"""Usage: tests/isolated python -m tests.compat.write_state

Has the daemon store a little of everything, and keeps the store as tests/compat/format-N.mdb.xz. Run it once for
each new format. A fixture that a release has shipped with is never written again.
"""

import lzma
import sys
import tempfile
from pathlib import Path

from secondaryd.store.lmdb.database import FILE_NAME, FORMAT
from tests.harness.client import notify
from tests.harness.ports import HOST, free_port
from tests.harness.scripted import Primary, Script, record
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import write_zone

AGES = 2_000_000_000  # As TTL and SOA expire, so that nothing in a fixture lapses for 63 years.
TIMERS = f"86400 3600 {AGES} 60"
PRIMARY, SECONDARY, CATALOG, EXPIRED = "primary.test.", "secondary.test.", "catalog.test.", "expired.test."
MEMBERS = "one.test.", "two.test."
SERIAL = 3


def primary_text(serial):
    return f"$TTL 60\n@ SOA ns admin {serial} {TIMERS}\n@ NS ns\nwww A 192.0.2.{serial}\n"


def secondary_records(serial):
    """Letter case, a wildcard, an empty non-terminal, the NSEC3 tree, an unknown type, and a node of several pages."""
    lines = [
        ("www", "A", f"192.0.2.{serial}"),
        ("MiXed", "CNAME", "Mail.Example.NET."),
        ("*.a.b", "TXT", "wild"),
        ("0" * 32, "NSEC3", f"1 0 0 - {'v' * 32} A"),
        ("odd", "TYPE999", b"\0\xff"),
        *[("big", "TXT", f"{number:0250}") for number in range(40)],
    ]
    return [record(f"{name}.{SECONDARY}", rtype, data, AGES) for name, rtype, data in lines]


def scripts(serial):
    listing = [
        record(f"version.{CATALOG}", "TXT", "2"),
        record(f"group.m1.zones.{CATALOG}", "TXT", "closed"),
        *[record(f"m{number}.zones.{CATALOG}", "PTR", member) for number, member in enumerate(MEMBERS)],
    ]
    return [
        Script(SECONDARY, serial, TIMERS, secondary_records(serial)),
        Script(CATALOG, 1, TIMERS, listing),
        Script(EXPIRED, 1, "86400 3600 2 60"),
        *[Script(member, 1, TIMERS, [record(member, "TXT", member)]) for member in MEMBERS],
    ]


def daemon_for(folder, primary_port, cache_port):
    zones = [
        Zone(SECONDARY, primaries=[primary_port], extra='caches = ["c"]'),
        Zone(PRIMARY, folder / "primary.zone"),
        Zone(CATALOG, primaries=[primary_port], extra='catalog = true\ngroups = { closed = "closed" }'),
        Zone(EXPIRED, primaries=[primary_port]),
    ]
    extra = f'[templates.closed]\nallow_transfer = []\n[caches.c]\naddress = "{HOST}:{cache_port}"\n'
    return Secondaryd(folder, zones, extra=extra)


def stored_state(folder):
    """No cache listens, so every flush stays owed."""
    write_zone(folder / "primary.zone", primary_text(1))
    with Primary(served := scripts(1)) as primary, daemon_for(folder, primary.port, free_port()) as daemon:
        for zone in EXPIRED, SECONDARY, PRIMARY, *MEMBERS:
            daemon.serving(zone)
        for serial in range(2, SERIAL + 1):
            served[0].serial, served[0].records = serial, secondary_records(serial)
            write_zone(folder / "primary.zone", primary_text(serial))
            daemon.reload()
            notify(daemon.address, SECONDARY)
            daemon.serving(SECONDARY, serial).serving(PRIMARY, serial)
        daemon.stop()
    return (folder / "state" / FILE_NAME).read_bytes()


def main():
    fixture = Path(__file__).with_name(f"format-{FORMAT}.mdb.xz")
    if fixture.exists():
        sys.exit(f"{fixture} exists; remove it first if no release has shipped with this format")
    with tempfile.TemporaryDirectory() as folder:
        fixture.write_bytes(lzma.compress(stored_state(Path(folder))))
    print(f"wrote {fixture}: {fixture.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
