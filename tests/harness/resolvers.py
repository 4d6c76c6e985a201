"""Real resolvers, as caches for one zone served on loopback.

None of them is given a way to the real root servers.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import dns.dnssec
import dns.rrset

from tests.harness.client import KEY_NAME, KEY_SECRET, Target, split, to_text
from tests.harness.needs import find
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.harness.servers import Controlled, bind_listen

ROOT_SERVER = "root.servers.example."


class Resolver(Process):
    """Caches `zone` from `upstream`, and validates it if given its DNSKEY set.

    With `iterate`, `upstream` is a root server on port 53, and the keys are the root's.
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
        iterate: bool = False,
    ) -> None:
        super().__init__(folder, port, host=host, cpu=cpu)
        self.zone, self.upstream, self.options, self.extra = zone, split(upstream), options, extra
        self.iterate, self.anchored = iterate, "." if iterate else zone
        self.ds = keys and dns.dnssec.make_ds(self.anchored, next(k for k in keys if k.flags & 1), "SHA256")
        self.control = free_port()

    def hints(self) -> str:
        return self.write("hints", f". 3600000 NS {ROOT_SERVER}\n{ROOT_SERVER} 3600000 A {self.upstream[0]}\n")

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
        anchor = f'trust-anchor: "{self.anchored} DS {self.ds}"' if self.ds else ""
        upstream = "{}@{}".format(*self.upstream)
        routes = f'stub-zone:\n  name: "{self.zone}"\n  stub-addr: {upstream}\n'
        routes += f'forward-zone:\n  name: "."\n  forward-addr: {upstream}'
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
{f'  root-hints: "{self.hints()}"' if self.iterate else routes}
remote-control:
  control-enable: yes
  {self.remote_control or f'control-interface: "{self.sockets}/control"'}
"""
        return ["unbound", "-d", "-c", self.write("unbound.conf", text + self.extra)]

    def as_cache(self) -> str:
        return f'protocol = "unbound"\naddress = "{self.sockets}/control"\n'


@cache
def recursor_version() -> tuple[int, int]:
    said = subprocess.run([find("pdns_recursor"), "--version"], capture_output=True, text=True, check=False)
    major, minor = re.search(r"Recursor (\d+)\.(\d+)", said.stdout + said.stderr).groups()
    return int(major), int(minor)


class Recursor(ShortSockets):
    programs = ("pdns_recursor",)

    def configure(self) -> list[str]:
        anchors = f'clearTA()\naddTA("{self.anchored}", "{self.ds}")\n' if self.ds else ""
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
        if self.iterate:
            settings |= {"forward-zones": "", "dont-query": "", "hint-file": self.hints()}
        text = "".join(f"{name}={value}\n" for name, value in settings.items())
        self.write("recursor.conf", f"{text}{self.options}\n{self.extra}")
        return [
            "pdns_recursor",
            f"--config-dir={self.folder}",
            *["--enable-old-settings"] * (recursor_version() >= (5, 2)),
        ]

    def as_cache(self) -> str:
        return f'protocol = "pdns-recursor"\naddress = "{to_text(self.address)}"\n'


class BindCache(Resolver):
    programs = ("named",)

    def configure(self) -> list[str]:
        forward = f"forward only; forwarders {{ {self.upstream[0]} port {self.upstream[1]}; }};"
        text = f"""key {KEY_NAME} {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};
controls {{ inet {HOST} port {self.control} allow {{ {HOST}; }} keys {{ {KEY_NAME}; }}; }};
options {{
  directory "{self.folder}"; pid-file none; session-keyfile none;
  {bind_listen(*self.address)}
  dnssec-validation {"yes" if self.ds else "no"}; trust-anchor-telemetry no;
  {"" if self.iterate else forward}
  {self.options}
}};
"""
        if self.iterate:
            text += f'zone "." {{ type hint; file "{self.hints()}"; }};\n'
        if self.ds:
            digest = f'{self.ds.key_tag} {self.ds.algorithm:d} 2 "{self.ds.digest.hex()}"'
            text += f'trust-anchors {{ "{self.anchored}" static-ds {digest}; }};\n'
        return ["named", "-g", "-n", "1", "-c", self.write("named.conf", text + self.extra)]

    def as_cache(self) -> str:
        return f'protocol = "rndc"\naddress = "{HOST}:{self.control}"\nkey = "{KEY_NAME}"\n'


class SecondarydCache(Resolver, Controlled):
    def configure(self) -> list[str]:
        anchors = [self.write("anchors", f"{self.anchored} IN DS {self.ds}\n")] if self.ds else []
        stub = f'stub = {{ "{self.zone}" = ["{to_text(self.upstream)}"] }}'
        return self.command_for(f"""[server]
state_dir = "state"

[keys.{KEY_NAME}]
algorithm = "hmac-sha256"
secret = "{KEY_SECRET}"

[resolver]
listen = ["{to_text(self.address)}"]
{f'root_hints = "{self.hints()}"' if self.iterate else stub}
trust_anchors = {anchors}
{self.options}

[[resolver.expire_senders]]
key = "{KEY_NAME}"
zones = ["{self.zone}"]

{self.extra}""")

    def as_cache(self) -> str:
        return f'protocol = "expire"\naddress = "{to_text(self.address)}"\nkey = "{KEY_NAME}"\n'


class KnotResolver(ShortSockets):
    programs = ("kresd",)

    def configure(self) -> list[str]:
        """Its cache is on disk, and a start empties it here as it does the others'."""
        upstream = "{}@{}".format(*self.upstream)
        route = f"policy.add(policy.all(policy.{'FORWARD' if self.ds else 'STUB'}('{upstream}')))"
        if self.iterate:
            route = "policy.add(policy.all(policy.FLAGS({'ALLOW_LOCAL'})))"
        text = f"""net.listen('{self.host}', {self.port})
net.listen('{self.sockets}/control', nil, {{ kind = 'control' }})
net.ipv6 = false
for _, name in ipairs({{ 'priming', 'detect_time_skew', 'ta_signal_query' }}) do modules.unload(name) end
modules.load('hints > iterate')
hints.root({{ ['{ROOT_SERVER}'] = '{self.upstream[0]}' }})
trust_anchors.remove('.')
{f"trust_anchors.add('{self.anchored} DS {self.ds}')" if self.ds else ""}
cache.size = 20 * MB
cache.clear()
{self.options}
{route}
policy.add(policy.all(policy.PASS))
{self.extra}"""
        return ["kresd", "-n", "-c", self.write("kresd.conf", text), str(self.folder)]

    def as_cache(self) -> str:
        return f'protocol = "knot-resolver"\naddress = "{self.sockets}/control"\n'


class Dnsdist(Resolver):
    """A packet cache in front of `upstream`, which may be a resolver or an authoritative server."""

    programs = ("dnsdist",)

    def configure(self) -> list[str]:
        text = f"""setSecurityPollSuffix("")
setLocal("{to_text(self.address)}")
controlSocket("{HOST}:{self.control}")
setKey("{KEY_SECRET}")
newServer({{ address = "{to_text(self.upstream)}" }}):setUp()
getPool(""):setCache(newPacketCache(100000, {{ temporaryFailureTTL = 0 }}))
{self.options}
{self.extra}"""
        return ["dnsdist", "--supervised", "--disable-syslog", "-C", self.write("dnsdist.conf", text)]

    def as_cache(self) -> str:
        return f'protocol = "dnsdist"\naddress = "{HOST}:{self.control}"\nkey = "{KEY_NAME}"\n'


class Dnsmasq(Resolver):
    """A forwarder to `upstream`. All that it can do is to empty its cache, on SIGHUP."""

    programs = ("dnsmasq",)

    def configure(self) -> list[str]:
        text = f"""port={self.port}
listen-address={self.host}
bind-interfaces
no-resolv
no-hosts
server={self.upstream[0]}#{self.upstream[1]}
cache-size=10000
pid-file={self.folder}/pid
log-facility=-
user=
group=
{self.options}"""
        return ["dnsmasq", "--keep-in-foreground", "-C", self.write("dnsmasq.conf", text)]

    def as_cache(self) -> str:
        script = Path(self.write("flush", f'#!/bin/sh\nread -r line || exit 0\nkill -HUP "$(cat {self.folder}/pid)"\n'))
        script.chmod(0o755)
        return f'protocol = "command"\ncommand = ["{script}"]\ntimeout = 20\n'


RESOLVERS: dict[str, type[Resolver]] = {
    "secondaryd": SecondarydCache,
    "unbound": Unbound,
    "pdns-recursor": Recursor,
    "bind": BindCache,
    "knot-resolver": KnotResolver,
}
