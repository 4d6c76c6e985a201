"""Caches that iterate from a private root to secondaryd, which follows a hidden Knot DNS primary.

Referrals lead to port 53, which is bound on loopback addresses that nothing else uses.
"""

import functools
import socket
from contextlib import ExitStack

import dns.dnssec
import dns.flags
import dns.message
import pytest

from secondaryd.control.client import ControlClient
from tests.harness.client import ask, notify, serial, values
from tests.harness.ports import HOST
from tests.harness.resolvers import RESOLVERS, ROOT_SERVER, Dnsdist, Dnsmasq
from tests.harness.servers import Knot, Secondaryd, Zone
from tests.harness.workloads import write_zone

ROOT, PUBLIC, CHILDREN = "127.53.7.2", "127.53.7.10", {"a": "127.53.7.21", "b": "127.53.7.22"}
# Each of these fetches from the cache named, or from secondaryd itself.
FRONTS = {"dnsdist": (Dnsdist, "pdns-recursor"), "dnsmasq": (Dnsmasq, "bind"), "dnsdist-before-us": (Dnsdist, None)}
CACHES = [*RESOLVERS, *FRONTS]


def zone_head(zone, server="ns.servers.example."):
    return f"$ORIGIN {zone}\n$TTL 3600\n@ SOA {server} hostmaster.example. 1 3600 600 604800 3600\n@ NS {server}\n"


class Hierarchy(ExitStack):
    """`zones` has each zone's text. `signing` is "none", "nsec" or "nsec3". `caches` are names from CACHES.

    Unless `flushed` is set, the zones list no caches, and only `secondaryd flush` flushes them.
    `options` has lines for a cache's configuration, by its name.
    """

    def __init__(self, folder, zones, signing, caches, *, flushed=True, options=None):
        super().__init__()
        self.folder, self._zones, self._signing, self._kinds = folder, zones, signing, caches
        self.primary = self.daemon = self._root_keys = None
        self.caches, self._listed, self._options = {}, caches * flushed, options or {}

    def start(self):
        _needs_port_53()
        self.primary = self.knot("primary", self._zones, self._signing)
        self._root_keys = self._start_root()
        tables = ""
        for name in self._kinds:
            kind, behind = FRONTS.get(name, (RESOLVERS.get(name), None))
            upstream = self.caches[behind].address if behind else (PUBLIC if name in FRONTS else ROOT, 53)
            settings = {"iterate": True, "options": self._options.get(name, "")}
            self.caches[name] = cache = kind(self.folder / name, "example.", upstream, self._root_keys, **settings)
            tables += f"[caches.{name}]\n{cache.as_cache()}after = {[behind] if behind else []}\n"
            self.enter_context(cache)
        zones = [Zone(name, primaries=[self.primary.port], extra=f"caches = {self._listed}") for name in self._zones]
        for cache in self.caches.values():
            cache.listening()
        self.daemon = self.enter_context(Secondaryd(self.folder / "ours", zones, 53, host=PUBLIC, extra=tables))
        for zone in self._zones:
            self.daemon.serving(zone)
        self.await_confirmation(self._zones)
        return self

    def start_without_secondaryd(self):
        """Knot DNS is the zones' public server. The caches are made with `resolver`."""
        _needs_port_53()
        self.primary = self.knot("primary", self._zones, self._signing, PUBLIC)
        self._root_keys = self._start_root()
        return self

    def resolver(self, kind, folder, options=""):
        return kind(folder, "example.", (ROOT, 53), self._root_keys, iterate=True, options=options)

    def knot(self, name, texts, signing="none", host=HOST):
        """A Knot DNS that serves and, if asked, signs these zones. Off HOST, it has port 53."""
        (folder := self.folder / name).mkdir()
        policy = f"policy:\n  - id: p\n    nsec3: {'on' if signing == 'nsec3' else 'off'}\n"
        signs = "    dnssec-signing: on\n    dnssec-policy: p\n" * (signing != "none")
        zones = [Zone(zone, write_zone(folder / f"z{zone}zone", text), extra=signs) for zone, text in texts.items()]
        server = self.enter_context(Knot(folder, zones, None if host == HOST else 53, host=host, options=policy))
        for zone in texts:
            server.serving(zone)
        return server

    def _start_root(self):
        """One zone for everything above ours. Returns its keys, if it is signed."""
        signed = self._signing != "none"
        servers = {"root": ROOT, "ns": PUBLIC, **CHILDREN}
        text = zone_head(".", ROOT_SERVER) + "".join(f"{n}.servers.example. A {at}\n" for n, at in servers.items())
        for zone in self._zones:
            text += f"{zone} NS ns.servers.example.\n"
            for key in _keys(self.primary, zone) if signed else ():
                text += f"{zone} DS {dns.dnssec.make_ds(zone, key, 'SHA256')}\n" * (key.flags & 1)
        root = self.knot("root", {".": text}, "nsec" if signed else "none", ROOT)
        return _keys(root, ".") if signed else None

    def announce(self, zones):
        """Have secondaryd fetch these zones, and wait until every cache has confirmed them."""
        for zone in zones:
            notify(self.daemon.address, zone, source=HOST)
        for zone in zones:
            self.daemon.serving(zone, serial(self.primary.port, zone, 10))
        self.await_confirmation(zones)

    def await_confirmation(self, zones):
        wanted, client = (
            {zone: serial(self.primary.port, zone, 10) for zone in zones},
            ControlClient(self.daemon.folder / "state"),
        )

        def confirmed():
            caches = [
                (wanted[one.name], cache) for one in client.status().zones if one.name in wanted for cache in one.caches
            ]
            return all(cache.confirmed_serial == n and not cache.backlog and not cache.partial for n, cache in caches)

        self.daemon.until(confirmed, "was not confirmed by every cache")

    def restart(self, name):
        """Empty a cache, and whatever it fetches from."""
        if behind := FRONTS.get(name, (None, None))[1]:
            self.restart(behind)
        cache = self.caches[name]
        cache.stop(kill=True)
        cache.start().until(lambda: values(cache.port, next(iter(self._zones)), "SOA"))


def _keys(server, zone):
    return ask(server.address, zone, "DNSKEY", tcp=True, timeout=10).answer[0]


def _needs_port_53():
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((ROOT, 53))
    except OSError:
        pytest.skip("needs port 53 on loopback; run it under tests/isolated")


@functools.cache
def _query(name, rtype, recurse):
    flags = (dns.flags.RD | dns.flags.AD) * recurse
    return dns.message.make_query(name, rtype, use_edns=0, flags=flags).to_wire()[2:]


@functools.lru_cache(20000)
def parse(wire):
    return dns.message.from_wire(wire)


def ask_all(address, questions, *, recurse=True, window=6):
    """The raw reply to each (name, type), asked a few at a time. None where there was none."""
    replies = dict.fromkeys(questions)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(4)
        sock.connect(address)
        for _ in range(2):
            unsent, waiting = [at for at, question in enumerate(questions) if replies[question] is None][::-1], 0
            while unsent or waiting:
                while unsent and waiting < window:
                    sock.send(unsent[-1].to_bytes(2) + _query(*questions[unsent.pop()], recurse))
                    waiting += 1
                try:
                    data = sock.recv(65535)
                    replies[questions[int.from_bytes(data[:2])]], waiting = b"\0\0" + data[2:], max(waiting - 1, 0)
                except TimeoutError:
                    waiting = 0
    return replies
