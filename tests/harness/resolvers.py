"""Unbound, PowerDNS Recursor, BIND or secondaryd as a cache for one zone served on loopback.

None of them is given a way to the real root servers.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import dns.dnssec
import dns.rrset

from tests.harness.client import KEY_NAME, KEY_SECRET, Target, split, to_text
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.harness.servers import Controlled, bind_listen


class Resolver(Process):
    """Caches `zone` from `upstream`, and validates it if given its DNSKEY set.

    `options` goes into the main section of the configuration, and `extra` at its end.
    """

    def __init__(
        self,
        folder: Path,
        zone: str,
        upstream: Target,
        keys: dns.rrset.RRset | None = None,
        *,
        port: int | None = None,
        host: str = HOST,
        cpu: int | None = None,
        options: str = "",
        extra: str = "",
    ) -> None:
        super().__init__(folder, port, host=host, cpu=cpu)
        self.zone, self.upstream, self.options, self.extra = zone, split(upstream), options, extra
        self.ds = keys and dns.dnssec.make_ds(zone, next(k for k in keys if k.flags & 1), "SHA256")
        self.control = free_port()

    def as_cache(self) -> str:
        """The body of a secondaryd [caches.NAME] table that flushes this resolver."""
        raise NotImplementedError


class ShortSockets(Resolver):
    """Keeps its Unix sockets in a folder of their own, as a test's path may be too long."""

    def __init__(self, *args, **kwargs) -> None:
        super().__init__(*args, **kwargs)
        self._sockets = tempfile.TemporaryDirectory(prefix="sock")
        self.sockets = Path(self._sockets.name)

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._sockets.cleanup()


class Unbound(ShortSockets):
    """`remote_control`, if set before it starts, replaces the settings for the Unix socket."""

    programs = ("unbound",)
    remote_control = ""

    def configure(self) -> list[str]:
        anchor = f'trust-anchor: "{self.zone} DS {self.ds}"' if self.ds else ""
        upstream = "{}@{}".format(*self.upstream)
        text = f"""server:
  interface: {self.host}@{self.port}
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  do-not-query-localhost: no
  trust-anchor-signaling: no
  local-zone: "test." nodefault
  msg-cache-size: 256m
  rrset-cache-size: 256m
  {anchor}
{self.options}
stub-zone:
  name: "{self.zone}"
  stub-addr: {upstream}
forward-zone:
  name: "."
  forward-addr: {upstream}
remote-control:
  control-enable: yes
  {self.remote_control or f'control-interface: "{self.sockets}/control"'}
"""
        return ["unbound", "-d", "-c", self.write("unbound.conf", text + self.extra)]

    def as_cache(self) -> str:
        return f'protocol = "unbound"\naddress = "{self.sockets}/control"\n'


class Recursor(ShortSockets):
    programs = ("pdns_recursor",)

    def configure(self) -> list[str]:
        anchors = f'clearTA()\naddTA("{self.zone}", "{self.ds}")\n' if self.ds else ""
        upstream = to_text(self.upstream)
        settings = {
            "local-address": to_text(self.address),
            "socket-dir": self.sockets,
            "forward-zones": f"{self.zone}={upstream},.={upstream}",
            "hint-file": "no",
            "security-poll-suffix": "",
            "dnssec": "process" if self.ds else "off",
            "lua-config-file": self.write("anchors.lua", anchors),
            "allow-notify-from": "127.0.0.0/8,::1",
            "allow-notify-for": self.zone,
            "threads": 1,
            "disable-syslog": "yes",
        }
        text = "".join(f"{name}={value}\n" for name, value in settings.items())
        self.write("recursor.conf", f"{text}{self.options}\n{self.extra}")
        return ["pdns_recursor", f"--config-dir={self.folder}"]

    def as_cache(self) -> str:
        return f'protocol = "pdns-recursor"\naddress = "{to_text(self.address)}"\n'


class BindCache(Resolver):
    programs = ("named",)

    def configure(self) -> list[str]:
        text = f"""key {KEY_NAME} {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};
controls {{ inet {HOST} port {self.control} allow {{ {HOST}; }} keys {{ {KEY_NAME}; }}; }};
options {{
  directory "{self.folder}"; pid-file none; session-keyfile none;
  {bind_listen(*self.address)}
  dnssec-validation {"yes" if self.ds else "no"}; trust-anchor-telemetry no;
  forward only; forwarders {{ {self.upstream[0]} port {self.upstream[1]}; }};
  {self.options}
}};
"""
        if self.ds:
            digest = f'{self.ds.key_tag} {self.ds.algorithm:d} 2 "{self.ds.digest.hex()}"'
            text += f'trust-anchors {{ "{self.zone}" static-ds {digest}; }};\n'
        return ["named", "-g", "-n", "1", "-c", self.write("named.conf", text + self.extra)]

    def as_cache(self) -> str:
        return f'protocol = "rndc"\naddress = "{HOST}:{self.control}"\nkey = "{KEY_NAME}"\n'


class SecondarydCache(Resolver, Controlled):
    def configure(self) -> list[str]:
        anchors = [self.write("anchors", f"{self.zone} IN DS {self.ds}\n")] if self.ds else []
        return self.command_for(f"""[server]
state_dir = "state"

[keys.{KEY_NAME}]
algorithm = "hmac-sha256"
secret = "{KEY_SECRET}"

[resolver]
listen = ["{to_text(self.address)}"]
stub = {{ "{self.zone}" = ["{to_text(self.upstream)}"] }}
trust_anchors = {anchors}
{self.options}

[[resolver.expire_senders]]
key = "{KEY_NAME}"
zones = ["{self.zone}"]

{self.extra}""")

    def as_cache(self) -> str:
        return f'protocol = "expire"\naddress = "{to_text(self.address)}"\nkey = "{KEY_NAME}"\n'


RESOLVERS: dict[str, type[Resolver]] = {
    "secondaryd": SecondarydCache,
    "unbound": Unbound,
    "pdns-recursor": Recursor,
    "bind": BindCache,
}
