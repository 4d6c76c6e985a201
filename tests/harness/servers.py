"""NSD, Knot DNS, BIND or secondaryd as an authoritative server, from one description of its zones.

Every server is set up so that it contacts only the addresses it is given.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from tests.harness.client import KEY_NAME, KEY_SECRET, Target, serial, split, to_text
from tests.harness.ports import HOST, family_of
from tests.harness.process import Process

SECONDARYD = [sys.executable, "-m", "secondaryd"]
LOOPBACK = ("127.0.0.0/8", "::1")


@dataclass
class Zone:
    """A zone loaded from `file`, or transferred from `primaries`.

    `tsig` signs what the server sends (questions, transfer requests, NOTIFY) with the test key.
    `require_tsig` allows transfers out only with that key. `extra` goes into the zone's settings.
    """

    name: str
    file: Path | None = None
    primaries: list[Target] = field(default_factory=list)
    notify: list[Target] = field(default_factory=list)
    tsig: bool = False
    require_tsig: bool = False
    extra: str = ""


class Server(Process):
    """`options` goes into the main section of the configuration, and `extra` at its end."""

    def __init__(
        self,
        folder: Path,
        zones: list[Zone],
        port: int | None = None,
        *,
        host: str = HOST,
        cpu: int | None = None,
        options: str = "",
        extra: str = "",
    ) -> None:
        super().__init__(folder, port, host=host, cpu=cpu)
        self.zones, self.options, self.extra = zones, options, extra

    def serving(self, zone: str | None = None, wanted: int | None = None) -> Self:
        """Wait until it serves a zone (by default its first), at the `wanted` serial if given."""
        name = zone or self.zones[0].name

        def served() -> bool:
            found = serial(self.address, name)
            return found is not None and wanted in (None, found)

        self.until(served, f"never served {name}" + ("" if wanted is None else f" at {wanted}"))
        return self

    def source_for(self, target: Target) -> str | None:
        """Our own address, so that a peer knows our NOTIFY as coming from its primary."""
        return self.host if family_of(split(target)[0]) == family_of(self.host) else None

    def remotes(self) -> dict[tuple[Target, bool], str]:
        """A name for each (peer, signed) that the zones mention."""
        pairs = {(peer, z.tsig): None for z in self.zones for peer in z.primaries + z.notify}
        return {pair: f"peer{number}" for number, pair in enumerate(pairs)}


def _at(target: Target) -> str:
    return "{}@{}".format(*split(target))


class Nsd(Server):
    programs = ("nsd",)

    def configure(self) -> list[str]:
        text = f"""server:
  ip-address: {_at(self.address)}
  server-count: 1
  username: ""
  chroot: ""
  database: ""
  zonesdir: "{self.folder}"
  pidfile: "{self.folder}/pid"
  xfrdfile: "{self.folder}/xfrd.state"
  xfrdir: "{self.folder}"
  zonelistfile: "{self.folder}/zone.list"
  xfrd-reload-timeout: 0
  zonefiles-write: 1
  rrl-ratelimit: 0
  minimal-responses: yes
  verbosity: 2
{self.options}
remote-control:
  control-enable: no
key:
  name: {KEY_NAME}
  algorithm: hmac-sha256
  secret: "{KEY_SECRET}"
"""
        text += "".join(map(self._zone, self.zones))
        return ["nsd", "-d", "-c", self.write("nsd.conf", text + self.extra)]

    def _zone(self, zone: Zone) -> str:
        key = KEY_NAME if zone.tsig else "NOKEY"
        either = (KEY_NAME, "NOKEY")
        lines = [f'name: "{zone.name}"', f'zonefile: "{zone.file or zone.name + "zone"}"']
        for prefix in LOOPBACK:
            lines += [f"provide-xfr: {prefix} {k}" for k in either[: 1 if zone.require_tsig else 2]]
            lines += [f"allow-notify: {prefix} {k}" for k in either if zone.primaries]
        lines += [f"request-xfr: {_at(peer)} {key}" for peer in zone.primaries]
        lines += [f"notify: {_at(peer)} {key}" for peer in zone.notify]
        if zone.file:
            lines += ["store-ixfr: yes", "create-ixfr: yes"]
        if self.host != HOST:
            lines.append(f"outgoing-interface: {self.host}")
        return "zone:\n" + "".join(f"  {line}\n" for line in lines) + zone.extra + "\n"


class Knot(Server):
    """Also takes dynamic updates, unless the zone requires TSIG and they lack it."""

    programs = ("knotd",)

    def configure(self) -> list[str]:
        local = json.dumps(LOOPBACK)
        text = f"""server:
  listen: {_at(self.address)}
  rundir: "{self.folder}"
  udp-workers: 1
  tcp-workers: 2
  background-workers: 2
{self.options}
log:
  - target: stderr
    any: info
database:
  storage: "{self.folder}"
key:
  - id: {KEY_NAME}
    algorithm: hmac-sha256
    secret: {KEY_SECRET}
acl:
  - id: signed
    address: {local}
    key: {KEY_NAME}
    action: [query, transfer, notify, update]
  - id: unsigned
    address: {local}
    action: [transfer, notify, update]
  - id: notifiers
    address: {local}
    action: notify
template:
  - id: default
    storage: "{self.folder}"
    acl: [signed, unsigned]
    zonefile-sync: -1
    journal-content: changes
remote:
"""
        remotes = self.remotes()
        for (peer, signed), name in remotes.items():
            text += f"  - id: {name}\n    address: {_at(peer)}\n"
            text += f"    key: {KEY_NAME}\n" * signed
            text += f"    via: {self.host}\n" if self.source_for(peer) else ""
        text += "zone:\n" + "".join(self._zone(zone, remotes) for zone in self.zones)
        return ["knotd", "-c", self.write("knot.conf", text + self.extra)]

    def _zone(self, zone: Zone, remotes: dict[tuple[Target, bool], str]) -> str:
        def names(peers: list[Target]) -> str:
            return json.dumps([remotes[peer, zone.tsig] for peer in peers])

        if zone.file:
            lines = [f'file: "{zone.file}"', "zonefile-load: difference"]
        else:
            lines = [f"master: {names(zone.primaries)}", "expire-min-interval: 3"]
            lines += ["journal-content: all", "zonefile-load: none"]
        if zone.notify:
            lines.append(f"notify: {names(zone.notify)}")
        if zone.require_tsig:
            lines.append("acl: [signed, notifiers]")
        settings = "".join(f"    {line}\n" for line in lines)
        return f"  - domain: {zone.name}\n{settings}{zone.extra}\n"


def bind_listen(host: str, port: int) -> str:
    """BIND's options to listen on one address. It must be an interface's: 127.0.0.1 or ::1."""
    if ":" in host:
        return f"listen-on {{ none; }}; listen-on-v6 port {port} {{ {host}; }};"
    return f"listen-on port {port} {{ {host}; }}; listen-on-v6 {{ none; }};"


class Bind(Server):
    programs = ("named",)

    def configure(self) -> list[str]:
        local = "".join(f"{prefix}; " for prefix in LOOPBACK)
        text = f"""controls {{ }};
key {KEY_NAME} {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};
options {{
  directory "{self.folder}"; pid-file none; session-keyfile none;
  {bind_listen(*self.address)}
  recursion no; dnssec-validation no; notify explicit; notify-delay 0; minimal-responses yes;
  allow-transfer {{ {local}}}; min-refresh-time 1; min-retry-time 1;
  ixfr-from-differences yes; max-ixfr-ratio unlimited;
  serial-query-rate 10000; transfers-in 100; transfers-per-ns 100;
  check-names primary ignore; check-names secondary ignore; check-integrity no;
  {self.options}
}};
"""
        text += "".join(map(self._zone, self.zones))
        return ["named", "-g", "-n", "1", "-c", self.write("named.conf", text + self.extra)]

    def _zone(self, zone: Zone) -> str:
        def addresses(peers: list[Target]) -> str:
            key = f" key {KEY_NAME}" if zone.tsig else ""
            return "{ " + "".join(f"{h} port {p}{key}; " for h, p in map(split, peers)) + "}"

        if zone.file:
            text = f'type primary; file "{zone.file}";'
        else:
            text = f'type secondary; file "{zone.name}db"; primaries {addresses(zone.primaries)};'
        text += f' journal "{zone.name}jnl"; also-notify {addresses(zone.notify)};'
        text += f" allow-transfer {{ key {KEY_NAME}; }};" * zone.require_tsig
        return f'zone "{zone.name}" {{ {text} {zone.extra} }};\n'


def run_secondaryd(*arguments: object, **options) -> subprocess.CompletedProcess[str]:
    """Run one of our commands to its end, capturing its output."""
    command = [*SECONDARYD, *map(os.fspath, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


class Controlled(Process):
    """A secondaryd, whose commands a test can run."""

    @property
    def config(self) -> Path:
        return self.folder / "config.toml"

    def command_for(self, config_text: str) -> list[str]:
        return [*SECONDARYD, "run", "--config", self.write("config.toml", config_text)]

    def cli(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return run_secondaryd(*arguments, "--config", self.config)

    def status(self, *zone: str) -> dict:
        """The output of `status --json`."""
        result = self.cli("status", *zone, "--json")
        assert result.stdout, result.stderr
        return json.loads(result.stdout)


class Secondaryd(Server, Controlled):
    def configure(self) -> list[str]:
        text = f'[server]\nlisten = ["{to_text(self.address)}"]\nstate_dir = "state"\n'
        text += f"{self.options}\n"
        text += f'[keys.{KEY_NAME}]\nalgorithm = "hmac-sha256"\nsecret = "{KEY_SECRET}"\n'
        names = {}
        for (peer, signed), name in self.remotes().items():
            source = self.source_for(peer) if self.host != HOST else None
            names[peer, signed] = name if signed or source else to_text(peer)
            if signed or source:
                text += f'\n[remotes.{name}]\naddress = "{to_text(peer)}"\n'
                text += f'key = "{KEY_NAME}"\n' * signed
                text += f'source = "{source}"\n' if source else ""
        text += "".join(self._zone(zone, names) for zone in self.zones)
        return self.command_for(f"{text}\n{self.extra}")

    def _zone(self, zone: Zone, names: dict[tuple[Target, bool], str]) -> str:
        settings = {
            "file": zone.file and str(zone.file),
            "primaries": [names[peer, zone.tsig] for peer in zone.primaries],
            "notify": [names[peer, zone.tsig] for peer in zone.notify],
            "allow_transfer": [f"key:{KEY_NAME}"] if zone.require_tsig else LOOPBACK,
        }
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items() if value]
        return f"\n[zones.{json.dumps(zone.name)}]\n{''.join(lines)}{zone.extra}\n"


class Configured(Controlled):
    """secondaryd from a whole configuration, which should listen on `port`."""

    def __init__(self, folder: Path, text: str, port: int | None = None) -> None:
        super().__init__(folder, port)
        self.text = text

    def configure(self) -> list[str]:
        return self.command_for(self.text)


PEERS: dict[str, type[Server]] = {"nsd": Nsd, "knot": Knot, "bind": Bind}
KINDS: dict[str, type[Server]] = {**PEERS, "secondaryd": Secondaryd}
