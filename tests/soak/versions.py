"""A zone whose content follows from its serial, and a client that checks every answer against that."""

import random
import socket
import struct
import threading
import time
from itertools import islice

import dns.rcode
import dns.rdatatype

from secondaryd.wire.constants import TXT
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Soa
from secondaryd.wire.text import name_from_text
from tests.harness.scripted import Reply, Script, record
from tests.soak.daemon import whole_zone

WEEK = 604800
GROUPS = 50  # A version changes one in this many hosts,
SWEEP = 7  # but one version in this many changes them all.
ZONEVERSION = 19
_TEXT = 100
_FIXED = struct.pack("!HHIHB", TXT, 1, 86400, _TEXT + 1, _TEXT)


def boot_time():
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def changed_at(host, serial):
    """The serial of the host's last change."""
    return max(serial - (serial - host) % GROUPS, serial - serial % SWEEP, 1)


def in_messages(records, each=200):
    records = iter(records)
    while some := list(islice(records, each)):
        yield Reply(some)


class Versions(Script):
    """While `silent` it refuses everything. `vouched_at` is when it last did not; `asked` is set by a transfer."""

    def __init__(self, zone, hosts, expire=WEEK, refresh=3600):
        super().__init__(zone, timers=f"{refresh} 1 {expire} 60")
        self.origin = name_from_text(zone)
        self.names = [b"\7h%06d" % host + self.origin for host in range(hosts)]
        self.kind, self.silent, self.vouched_at, self.asked = "IXFR", False, 0.0, threading.Event()

    def advance(self, kind):
        self.kind = kind
        self.serial += 1

    def text(self, host, serial):
        return b"%0*d" % (_TEXT, changed_at(host, serial))

    def _records(self, hosts, serial):
        return (self.names[host] + _FIXED + self.text(host, serial) for host in hosts)

    def replies(self, query, *, stream):
        if self.silent:
            return [Reply(rcode=dns.rcode.REFUSED)]
        self.vouched_at, serial, qtype = boot_time(), self.serial, query.question[0].rdtype
        if qtype == dns.rdatatype.SOA or not stream:
            return [Reply([self.soa(serial)])]
        self.asked.set()
        if qtype == dns.rdatatype.IXFR and self.kind == "IXFR":
            return in_messages(self._steps(query.authority[0][0].serial, serial))
        return in_messages(self._whole(serial))

    def _whole(self, serial):
        yield from (self.soa(serial), record(self.zone, "NS", "ns.example."))
        yield from self._records(range(len(self.names)), serial)
        yield self.soa(serial)

    def _steps(self, theirs, serial):
        yield self.soa(serial)
        for new in range(theirs + 1, serial + 1):
            hosts = range(new % GROUPS, len(self.names), GROUPS) if new % SWEEP else range(len(self.names))
            for version in new - 1, new:
                yield self.soa(version)
                yield from self._records(hosts, version)
        yield self.soa(serial)

    def whole_version_at(self, address):
        """The serial that a server has, once its transfer has proved to be exactly that version."""
        records = whole_zone(address, self.zone)
        assert records, "the transfer failed"
        serial = Soa.from_rdata(records[0].rdata).serial
        found = [(one.owner, one.rdata[1:]) for one in records if one.rtype == TXT]
        wanted = [(name, self.text(host, serial)) for host, name in enumerate(self.names)]
        assert len(records) == len(wanted) + 2, f"version {serial} has {len(records)} records"
        assert found == wanted, f"version {serial} is mixed with another"
        return serial


class Load:
    """One query after another, for as long as the block lasts.

    Each answer must be right for the serial that it states (RFC 9660), and no serial may be older than one before.
    """

    def __init__(self, address, versions, patience=20.0):
        self._address, self._versions, self._patience = address, versions, patience
        self.answers = self.lost = self.newest = 0
        self._faults, self._done = [], threading.Event()
        self._thread = threading.Thread(target=self._run)

    def _run(self):
        rng = random.Random(1)
        while not self._done.wait(0.0005) and not self._faults:
            host = rng.randrange(len(self._versions.names))
            query = Message(1, 0, Question(self._versions.names[host], TXT), edns=Edns(options=((ZONEVERSION, b""),)))
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                sock.settimeout(self._patience)
                sock.sendto(query.to_wire(), self._address)
                try:
                    self._check(host, Message.from_wire(sock.recv(2000)))
                except TimeoutError:
                    self.lost += 1

    def _oldest_allowed(self):
        return self.newest

    def _check(self, host, reply):
        serial = int.from_bytes((reply.option(ZONEVERSION) or b"")[2:])
        texts = [one.rdata[1:] for one in reply.answer]
        if serial < self._oldest_allowed() or texts != [self._versions.text(host, serial)]:
            self._faults.append(f"after serial {self.newest}: {reply}")
        self.answers, self.newest = self.answers + 1, serial

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failure, *_):
        self._done.set()
        self._thread.join()
        assert not self._faults, self._faults[0]
        assert failure or self.answers
