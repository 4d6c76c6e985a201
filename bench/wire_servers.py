"""The servers that `bench.wire` measures, each on a veth pair of its own."""

from __future__ import annotations

import os
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from bench.wire_link import PRIORITY, Link, pin, run, sockets_of
from tests.harness.client import serial
from tests.harness.ports import HOST
from tests.harness.servers import SECONDARYD, Server, Zone

ZONE = "big.test."
TRIPLET = f"{os.uname().machine}-linux-gnu"
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


class Wired(Server):
    """A server on port 53 of a link, and on loopback to show that it is ready. `root` is / or the --newest folder."""

    def __init__(self, folder: Path, zone_file: Path, link: Link, root: Path, xdp: bool) -> None:
        super().__init__(folder, [Zone(ZONE, zone_file)], cpu=0)
        self.zone_file, self.link, self.root, self.xdp = zone_file, link, root, xdp

    def packaged(self, program: str) -> list[str]:
        """A program under `root`, with that root's libraries, unless this server's folder has one of the name."""
        libraries = self.root / "usr/lib" / TRIPLET
        return [
            str(next(libraries.glob("ld-linux*"))),
            "--library-path",
            f"{self.folder}:{libraries}",
            str(self.root / program),
        ]

    def adapt(self, log: str) -> bool:
        """After a failed start: whether something has been changed, so that another is worth trying."""
        return False

    def objection(self) -> str | None:
        """Why it cannot be measured, if that is known before it starts."""
        return None

    def is_ready(self) -> bool:
        return bool(serial(self.port, ZONE, 0.5)) and (
            not self.xdp or "prog/xdp" in run("ip", "link", "show", self.link.name)
        )

    def place_threads(self) -> set[int]:
        """Knot DNS picks processors for its threads, whatever it was started with."""
        with suppress(OSError):
            Path(f"/proc/{self.process.pid}/autogroup").write_text(str(PRIORITY))
        threads = {int(task.name) for pid in self.pids() for task in Path(f"/proc/{pid}/task").glob("*")}
        for thread in threads:
            with suppress(ProcessLookupError):
                pin(thread, 0)
        return threads

    def widen_buffers(self) -> None:
        """A socket's default buffer is too small for all the outstanding queries. No server is to lose by that."""
        for pid in self.pids():
            for sock in sockets_of(pid):
                if sock.getsockopt(socket.SOL_SOCKET, socket.SO_PROTOCOL) == socket.IPPROTO_UDP:
                    for option in _SO_SNDBUFFORCE, _SO_RCVBUFFORCE:
                        sock.setsockopt(socket.SOL_SOCKET, option, 4 << 20)


class WiredNsd(Wired):
    def objection(self) -> str | None:
        if (
            self.xdp
            and subprocess.run(["prlimit", "--memlock=unlimited", "true"], stderr=subprocess.DEVNULL).returncode
        ):
            return "NSD uses XDP only if it may lift its limit of locked memory, and root may not do that here"
        return None

    def configure(self) -> list[str]:
        d = self.folder
        program = self.root / "usr/lib/bpf/nsd/xdp-dns-redirect_kern.o"
        xdp = f'xdp-interface: {self.link.name}\n  xdp-program-path: "{program}"'
        text = f"""server:
  ip-address: {HOST}@{self.port}
  ip-address: {self.link.address}@53
  {xdp if self.xdp else ""}
  server-count: 1
  username: ""
  chroot: ""
  database: ""
  zonesdir: "{d}"
  pidfile: "{d}/pid"
  xfrdfile: "{d}/xfrd.state"
  xfrdir: "{d}"
  zonelistfile: "{d}/zone.list"
  rrl-ratelimit: 0
  minimal-responses: yes
remote-control:
  control-enable: no
zone:
  name: "{ZONE}"
  zonefile: "{self.zone_file}"
"""
        return [*self.packaged("usr/sbin/nsd"), "-d", "-c", self.write("nsd.conf", text)]


class WiredKnot(Wired):
    def configure(self) -> list[str]:
        text = f"""server:
  listen: [{HOST}@{self.port}, {self.link.address}@53]
  rundir: "{self.folder}"
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: "{self.folder}"
zone:
  - domain: {ZONE}
    file: "{self.zone_file}"
    zonefile-sync: -1
    journal-content: none
"""
        text += f"xdp:\n  listen: {self.link.name}@53\n" if self.xdp else ""
        return [*self.packaged("usr/sbin/knotd"), "-c", self.write("knot.conf", text)]

    def adapt(self, log: str) -> bool:
        """Some kernels do not offer bpf_xdp_adjust_meta. Knot DNS ignores its result, and needs it only for VLANs.

        So it gets a copy of its library in which the XDP program does not make that one call.
        """
        if "cannot use helper bpf_xdp_adjust_meta" not in log:
            return False
        library = min((self.root / "usr/lib" / TRIPLET).glob("libknot.so.[0-9]*"))
        call, zero, code = (
            struct.pack("<BBhi", 0x85, 0, 0, 54),
            struct.pack("<BBhi", 0xB7, 0, 0, 0),
            library.read_bytes(),
        )
        if code.count(call) != 1:
            return False
        (self.folder / library.name).write_bytes(code.replace(call, zero))
        print(
            f"{self.folder.name} runs without its call of bpf_xdp_adjust_meta, which the kernel lacks", file=sys.stderr
        )
        return True


class WiredSecondaryd(Wired):
    def configure(self) -> list[str]:
        text = (
            f'[server]\nlisten = ["{HOST}:{self.port}", "{self.link.address}:53"]\nstate_dir = "state"\nworkers = 1\n'
        )
        text += f'\n[xdp]\ninterfaces = ["{self.link.name}"]\nrequired = true\n' if self.xdp else ""
        text += f'\n[zones."{ZONE}"]\nfile = "{self.zone_file}"\n'
        return [*SECONDARYD, "run", "--config", self.write("config.toml", text)]


KINDS: dict[str, type[Wired]] = {"nsd": WiredNsd, "knot": WiredKnot, "secondaryd": WiredSecondaryd}
INSTALLED = "nsd,knot,knot-xdp,secondaryd,secondaryd-xdp"
NEWEST = "nsd-new,nsd-new-xdp,knot-new,knot-new-xdp"
