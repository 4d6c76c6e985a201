"""The daemon under a cap on memory, and a zone whose every version can be checked."""

import os
import socket
import threading
from contextlib import suppress
from pathlib import Path

from secondaryd.control.client import ControlClient
from secondaryd.wire.constants import AXFR, SOA
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_from_text
from tests.harness.client import ask, notify
from tests.harness.servers import Secondaryd

MEMORY_CAP_MB = 256


class Daemon(Secondaryd):
    """Each of its processes is refused more than MEMORY_CAP_MB of heap. On leaving, it must have logged no bug.

    `wrapper` is a command to run it under. `peak_mb` is the most heap that its processes were seen to hold together.
    """

    programs = ("prlimit",)
    wrapper = ()
    peak_mb = 0

    def configure(self):
        return ["prlimit", f"--data={MEMORY_CAP_MB << 20}", *self.wrapper, *super().configure()]

    def start(self):
        self._starts = self.log().count("info ready") if (self.folder / "log").exists() else 0
        return super().start()

    def ready(self):
        self.until(lambda: self.log().count("info ready") > self._starts, "never became ready", 60)
        return self

    @property
    def state(self):
        return self.folder / "state"

    def workers(self):
        return set(self.pids()) - {self.process.pid}

    def zone(self, name):
        return ControlClient(self.state).status(name_from_text(name)).zones[0]

    def fails_with(self, name, text):
        self.until(lambda: text in (self.zone(name).error or ""), f"never said {text!r}", 120)

    def rcode(self, name):
        return ask(self.address, name, "SOA", timeout=20).rcode()

    def follow(self, versions, kind="IXFR"):
        """Have it take the next version."""
        versions.advance(kind)
        notify(self.address, versions.zone)
        self.serving(versions.zone, versions.serial)

    def store_mb(self):
        return (self.state / "zones.mdb").stat().st_size / 2**20

    def _watch_memory(self):
        while not self._left.wait(0.1):
            with suppress(OSError, AssertionError, AttributeError):  # It is between two lives.
                main = self.process.pid
                pids = [main, *Path(f"/proc/{main}/task/{main}/children").read_text().split()]
                self.peak_mb = max(self.peak_mb, sum(map(_heap_kb, pids)) >> 10)

    def __enter__(self):
        self._left = threading.Event()
        threading.Thread(target=self._watch_memory, daemon=True).start()
        try:
            return self.start().ready()
        except BaseException as error:
            self.__exit__(error)
            raise

    def __exit__(self, failure, *_):
        self._left.set()
        self.stop(kill=True)
        assert failure or "Traceback" not in self.log(), self.log()[-4000:]


def _heap_kb(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def frame(name, rtype, flags=0):
    wire = Message(os.getpid() & 0xFFFF, flags, question=Question(name_from_text(name), rtype)).to_wire()
    return len(wire).to_bytes(2) + wire


def connect(address, source="127.0.0.1"):
    return socket.create_connection(address, timeout=30, source_address=(source, 0))


def read_message(stream):
    """None if the connection has closed."""
    with suppress(ConnectionError):
        if size := int.from_bytes(stream.read(2)):
            return Message.from_wire(stream.read(size))
    return None


def whole_zone(address, zone):
    """Its records by AXFR, the SOA first; None if the transfer fails."""
    with connect(address) as sock, sock.makefile("rb") as stream:
        sock.sendall(frame(zone, AXFR))
        records = []
        while len(records) < 2 or records[-1].rtype != SOA:
            if not (message := read_message(stream)) or message.rcode:
                return None
            records += message.answer
    return records[:-1]
