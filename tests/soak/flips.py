"""Single flipped bits in the rows that hold zones. Damage can crash LMDB, so forked children read the store."""

import faulthandler
import os
import pickle
import random
import resource
import shutil
import signal
import struct
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import dns.message
import dns.name
import dns.rdata
import dns.zone

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.downstream import outgoing
from secondaryd.store.checking import damaged_zones
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import DamagedStore
from secondaryd.store.offline import reading
from secondaryd.store.scrub import Scrub
from secondaryd.wire.constants import AXFR, SOA
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_from_text
from tests.harness.client import notify, wait
from tests.harness.scripted import Primary, Reply, Script, record
from tests.harness.servers import Zone
from tests.harness.workloads import sign
from tests.soak.daemon import Daemon, whole_zone

ZONES = ("plain.test.", "signed.test.", "wide.test.")
SERIALS = (1, 2, 3)
TABLES = ("nodes", "zones", "journal", "history")
ROW_HEAD = struct.Struct("=IHH")  # LMDB's: the size of the value, flags, and the size of the key
ON_OWN_PAGES = 1
CRASHES = (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV)
CPU_SECONDS = 2


class Flip(NamedTuple):
    table: str
    part: str
    key: bytes
    at: int
    bit: int

    def applied_to(self, sound):
        return sound[: self.at] + bytes([sound[self.at] ^ 1 << self.bit]) + sound[self.at + 1 :]


def flipped_bits(folder, full):
    """Each flip is harmless or found, and reaches no downstream server."""
    count = 1000 if full else 24
    rng = random.Random(1)
    versions = {zone: [_version(folder, zone, serial) for serial in SERIALS] for zone in ZONES}
    scripts = [Script(zone) for zone in ZONES]
    _offer(scripts, versions, 0)
    with Primary(scripts) as primary:
        with Daemon(folder / "middle", [Zone(zone, primaries=[primary.port]) for zone in ZONES]) as middle:
            _give_history(middle, scripts, versions)
            contents = {zone: whole_zone(middle.address, zone) for zone in ZONES}
            middle.stop()
            trial = Trial(folder / "trial", middle.state, contents)
            flips = [trial.random_flip(TABLES[number % len(TABLES)], rng) for number in range(count)]
            outcomes = {flip: trial.outcome(flip) for flip in dict.fromkeys(flips)}
            failures = [f"{flip}: {outcome}" for flip, outcome in outcomes.items() if outcome.startswith("FAILED")]
            assert not failures, "\n".join(failures)
            kinds = {(flip.table, flip.part): flip for flip in flips if outcomes[flip] == "found"}
            sample = [flip for (_, part), flip in sorted(kinds.items()) if part != "head"]
            sample = sample if full else [flip for flip in sample if flip.table == "nodes"][-1:]
            for flip in sample:
                _check_repair(folder / "edge", middle, flip.applied_to(trial.sound), contents, flip)
    totals = ", ".join(f"{number} {outcome}" for outcome, number in Counter(map(outcomes.get, flips)).most_common())
    return f"{count} flips: {totals}; a daemon repaired {len(sample)} of {len(sample)}"


def _version(folder, zone, serial):
    """Its records on the wire, the SOA first. Each step of the wide zone takes more than one message."""
    text = f"$ORIGIN {zone}\n$TTL 300\n@ SOA ns admin {serial} 3600 1 86400 60\n@ NS ns\nns A 192.0.2.53\n"
    text += f"@ MX {serial} Mail\nMail AAAA 2001:db8::{serial}\nwww CNAME host{serial}\nhost{serial} A 192.0.2.1\n"
    text += f"*.any TXT v{serial}\n_sip._tcp SRV 0 0 {serial} ns\nchild NS ns.child\nns.child A 192.0.2.{serial}\n"
    if zone == "wide.test.":
        text += "".join(f"t{number} TXT {str(serial) * 250}\n" for number in range(36))
    path = folder / f"{zone}{serial}"
    path.write_text(text)
    if zone == "signed.test.":
        path = sign(path, zone, nsec3=True)
    rows = dns.zone.from_file(str(path), zone, relativize=False).iterate_rdatas()
    rows = sorted(rows, key=lambda row: row[2].rdtype != SOA)
    return [record(str(name), rdata.rdtype.name, rdata.to_wire(), ttl) for name, ttl, rdata in rows]


def _offer(scripts, versions, index):
    for script in scripts:
        records = versions[script.zone][index]
        script.axfr = lambda records=records: [Reply([*records, records[0]])]
        script.soa_reply = lambda records=records: [Reply(records[:1])]


def _give_history(daemon, scripts, versions):
    for index, serial in enumerate(SERIALS):
        _offer(scripts, versions, index)
        for zone in ZONES:
            notify(daemon.address, zone)
            daemon.serving(zone, serial)


def _check_repair(folder, middle, damaged, contents, flip):
    """A new downstream server asks from the first moment. It would keep a wrong copy, since the serial stays."""
    shutil.rmtree(folder, ignore_errors=True)
    (middle.state / "zones.mdb").write_bytes(damaged)
    assert _scrubbed(middle), flip
    with Daemon(folder, [Zone(zone, primaries=[middle.port]) for zone in ZONES]) as edge:
        middle.start().ready()

        def has_all(server):
            copies = {zone: whole_zone(server.address, zone) for zone in ZONES}
            assert all(copies[zone] in (None, contents[zone]) for zone in ZONES), flip
            return all(copies.values())

        def is_repaired():
            for zone in ZONES:
                notify(edge.address, zone)
            return has_all(edge) and has_all(middle) and not _scrubbed(middle)

        assert wait(is_repaired, 30, step=0.5) is not None, f"{flip}\n{middle.log()}"
    middle.stop()


def _scrubbed(daemon):
    """What a check finds. The daemon is not told, so it has to find that by itself."""
    return list(Scrub(daemon.state, None).findings())


class Trial:
    """A compact copy of a store, which has each row once, and what that gives while it is sound."""

    def __init__(self, folder, state, contents):
        folder.mkdir()
        self._folder = folder
        self._path = folder / "zones.mdb"
        with reading(state) as database, database.read() as txn:
            self._now = txn.header(name_from_text(ZONES[0])).confirmed_at
            rows = {table: list(getattr(txn, table).items()) for table in TABLES}
        with reading(state) as database, self._path.open("wb") as file:
            database.copy_to(file.fileno())
        self.sound = self._path.read_bytes()
        self._spans = {table: [span for row in rows[table] for span in self._spans_of(*row)] for table in TABLES}
        asked = {(r.owner, r.rtype) for records in contents.values() for r in records}
        asked |= {(b"\1x" + owner, 16) for owner, _ in asked} | {(owner, 99) for owner, _ in asked}
        self._queries = [_query(*question) for question in sorted(asked)]
        self._answers = self._in_child(self._ask)[0]
        self._transfers = self._all_transfers()
        assert self._in_child(_findings) == ([], 0)
        assert len(self._answers) == len(asked)
        for (zone, serial), messages in self._transfers.items():
            records = _taken(messages)
            assert (records[1].rtype == SOA) if serial else (records[:-1] == contents[zone])

    def _spans_of(self, key, value):
        """Where the parts of one row lie in the file."""
        head = self.sound.find(ROW_HEAD.pack(len(value), 0, len(key)) + key + value)
        value_at = head + ROW_HEAD.size + len(key)
        if head < 0:
            head = self.sound.index(ROW_HEAD.pack(len(value), ON_OWN_PAGES, len(key)) + key)
            value_at = self.sound.index(value)
        yield "head", key, range(head, head + ROW_HEAD.size)
        yield "key", key, range(head + ROW_HEAD.size, head + ROW_HEAD.size + len(key))
        yield "value", key, range(value_at, value_at + len(value))

    def random_flip(self, table, rng):
        """Keys and heads are a small share of the bytes, so they get more than that share of the flips."""
        wanted = rng.choice(("head", "key", "key", "value", "value", "value"))
        part, key, span = rng.choice([span for span in self._spans[table] if span[0] == wanted])
        return Flip(table, part, key, rng.choice(span), rng.randrange(8))

    def outcome(self, flip):
        self._path.write_bytes(flip.applied_to(self.sound))
        findings, status = self._in_child(_findings)
        if status and -status not in CRASHES:
            return f"FAILED: the check ended with status {status}: {findings}"
        transfers = self._all_transfers()
        for (zone, serial), messages in transfers.items():
            if messages != self._transfers[zone, serial] and (records := _taken(messages)):
                right = [_taken(self._transfers[zone, since]) for since in (serial, None)]
                if records not in right:
                    return f"FAILED: passed on in {zone} from serial {serial}"
        if status:
            return "crashed the check"
        if findings:
            return "found"
        answers = self._in_child(self._ask)[0]
        return "harmless" if (answers, transfers) == (self._answers, self._transfers) else "FAILED: not found"

    def _ask(self, database):
        responder = Responder(Policy())
        with database.read() as txn:
            responder.read_from(txn)
            responder.set_time(self._now, 0)
            for query in self._queries:
                responder.respond(query, bytes([127, 0, 0, 1]), True)
                yield responder.writer.to_bytes()

    def _all_transfers(self):
        """The messages that are sent for each zone, whole and from each earlier serial."""
        sent = {(zone, serial): [] for zone in ZONES for serial in (None, *SERIALS[:-1])}
        waiting = list(sent)
        while waiting:  # A crash ends only the transfer that was under way.
            for request, message in self._in_child(lambda database: _transfer(database, waiting))[0]:
                if message:
                    sent[request].append(message)
                else:
                    waiting.remove(request)
        return sent

    def _in_child(self, read):
        """What `read` yields from the store, and the exit status. An exception's text is the last item."""
        source, sink = os.pipe()
        if not (pid := os.fork()):
            status = 1
            try:
                status = self._be_child(read, sink)
            finally:
                os._exit(status)
        os.close(sink)
        items = []
        with open(source, "rb") as stream, suppress(EOFError):
            while True:
                items.append(pickle.load(stream))
        return items, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _be_child(self, read, sink):
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
        with open(sink, "wb", buffering=0) as stream:
            try:
                with reading(self._folder) as database:
                    for item in read(database):
                        pickle.dump(item, stream)
            except Exception as error:
                pickle.dump(repr(error), stream)
                return 1
        return 0


def _query(name, rtype):
    return dns.message.make_query(dns.name.from_wire(name, 0)[0], rtype, want_dnssec=True, id=1).to_wire()


def _findings(database):
    try:
        with database.explained():
            yield from (str(damage) for _, damage in damaged_zones(database))
    except DamagedStore as damage:
        yield str(damage)


def _transfer(database, requests):
    """Each request with None as it begins, and then with each of its messages."""
    for zone, serial in requests:
        yield (zone, serial), None
        origin = name_from_text(zone)
        with suppress(Exception), Snapshot(database, origin) as snapshot:  # The daemon would hang up.
            steps = outgoing.steps_for(snapshot, serial) if serial else []
            for message in outgoing.messages(snapshot, steps, Message(question=Question(origin, AXFR)), 0):
                yield (zone, serial), message


def _taken(messages):
    """The records up to what a trusting client takes for the closing SOA record. None if there is none."""
    records = []
    with suppress(Malformed):
        for message in messages:
            records += Message.from_wire(message).answer
    soas = [at for at, found in enumerate(records) if found.rtype == SOA]
    for at in soas[1::2] if soas[1:2] == [1] else soas[1:]:
        if records[at].rdata[-20:-16] == records[0].rdata[-20:-16]:
            return records[: at + 1]
    return None
