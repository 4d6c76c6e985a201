"""Each stated limit is passed, under a cap on memory, while another zone is followed and queried."""

import itertools
import resource
import socket
import time
from contextlib import ExitStack, closing, contextmanager, suppress

import dns.message
import dns.query
import dns.rrset

from secondaryd.wire.constants import AXFR, SERVFAIL, SOA, TXT
from tests.harness.client import notify
from tests.harness.scripted import Primary, Reply, Script, record
from tests.harness.servers import Zone
from tests.soak.crashes import Cache
from tests.soak.daemon import Daemon, connect, frame, read_message
from tests.soak.versions import Load, Versions, in_messages

GREEDY = "greedy.test."


@contextmanager
def beside_a_good_zone(folder, scripts, *, zone="", limits="", extra=""):
    """The good zone has a primary of its own. It must lose no query, and still take a change at the end."""
    good = Versions("good.test.", 100)
    with Primary([good]) as primary, Primary(scripts) as other:
        zones = [Zone(one.zone, primaries=[other.port], extra=zone) for one in scripts]
        daemon = Daemon(
            folder, [Zone(good.zone, primaries=[primary.port]), *zones], extra=f"[limits]\n{limits}\n{extra}"
        )
        with daemon, Load(daemon.serving().address, good) as load:
            daemon.good = good
            yield daemon
            daemon.follow(good)
            assert good.whole_version_at(daemon.address) == good.serial
        assert not load.lost
        assert "worker died" not in daemon.log()


def _bulk(owner=None):
    """Records of a kilobyte, for ever."""
    tail = record(GREEDY, "TXT", (b"\xff" + bytes(255)) * 4)[:-9]
    return ((b"\x09%09d" % n if owner is None else owner) + tail + b"%09d" % n for n in itertools.count())


def _endless(script, records, *, incremental=False):
    def replies(as_changes):
        head = [script.soa(), script.soa(1), script.soa()] if as_changes else [script.soa()]
        return in_messages(itertools.chain(head, records()), 50)

    script.axfr, script.ixfr = lambda: replies(False), lambda: replies(incremental)
    script.serial += 1


def zone_size(folder, full):
    """Transfers that never end: of new names, of one name, of one record, and of changes."""
    megabytes, script = 512 if full else 4, Script(GREEDY, timers="3600 3600 86400 60")
    cases = [
        (_bulk, False, "larger than its max_size"),
        (lambda: _bulk(b"\1a"), False, "a.greedy.test."),
        (lambda: itertools.repeat(record("a.other.", "TXT", b"\xff" * 1024)), False, "far larger"),
        (_bulk, True, "max_size"),
    ]
    settings = f'max_size = "{megabytes}M"\nmin_retry = "1h"'
    with beside_a_good_zone(folder, [script], zone=settings) as daemon:
        for number, (records, incremental, refusal) in enumerate(cases):
            daemon.serving(GREEDY, 1)
            _endless(script, records, incremental=incremental)
            notify(daemon.address, GREEDY)
            daemon.follow(daemon.good)
            daemon.until(lambda number=number: daemon.zone(GREEDY).primaries[0].failures > number, limit=300)
            assert refusal in daemon.zone(GREEDY).error
        daemon.serving(GREEDY, 1)
    return f"{len(cases)} endless transfers refused with max_size {megabytes}M; {daemon.peak_mb} MB"


def store_size(folder, full):
    megabytes, script = 256 if full else 8, Script(GREEDY)
    _endless(script, _bulk)
    with beside_a_good_zone(folder, [script], zone='min_retry = "1h"', limits=f'store_size = "{megabytes}M"') as daemon:
        daemon.fails_with(GREEDY, "limits.store_size")
        assert daemon.store_mb() < 1.2 * megabytes + 4
    return f"refused at store_size {megabytes}M with a file of {daemon.store_mb():.0f} MB; {daemon.peak_mb} MB"


def slow_primaries(folder, full):
    """Half of the transfers stall, and half trickle. Only so many may run at once."""
    scripts = [Script(f"z{number}.test.") for number in range(64 if full else 6)]
    width, asked = 16 if full else 3, []

    def dawdle(script, pause):
        asked.append(time.monotonic())
        yield Reply([script.soa()])
        for number in range(int(30 / pause)):
            time.sleep(pause)
            yield Reply([record(f"h{number}.{script.zone}", "A", "192.0.2.1")])

    for script, pause in zip(scripts, itertools.cycle((5, 0.05))):
        script.axfr = lambda script=script, pause=pause: dawdle(script, pause)
    limits = f"transfer_idle = 1\ntransfer_time = 1.5\ntransfers_in_per_primary = {width}"
    with beside_a_good_zone(folder, scripts, zone='min_retry = "1h"', limits=limits) as daemon:
        daemon.follow(daemon.good)
        for script, limit in zip(scripts, itertools.cycle(("transfer_idle", "transfer_time"))):
            daemon.fails_with(script.zone, f"limits.{limit}")
    most = max(sum(start <= other < start + 0.5 for other in asked) for start in asked)
    assert most <= width
    return f"{len(scripts)} stalled or trickling transfers cut off, at most {most} at once; {daemon.peak_mb} MB"


def _is_answered(sock):
    with suppress(ConnectionError), sock.makefile("rb") as stream:
        sock.sendall(frame("good.test.", SOA))
        return read_message(stream) is not None
    return False


def connections(folder, full):
    """At full size the limits are the defaults. Each connection holds most of a message of the largest size."""
    total, share = (1000, 200) if full else (20, 5)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    limits = f"tcp_connections = {total}\ntcp_connections_per_source = {share}\ntcp_idle = 600"
    with beside_a_good_zone(folder, [], limits=limits) as daemon, ExitStack() as stack:
        held = []
        for source in range(2, 2 + 3 * total // share):
            socks = [stack.enter_context(connect(daemon.address, f"127.0.0.{source}")) for _ in range(share + 2)]
            if source == 2:
                assert (answered := sum(map(_is_answered, socks))) == share, answered
            for sock in socks:
                with suppress(ConnectionError):
                    sock.sendall(b"\xff" * 65000)
            held += socks
        with connect(daemon.address) as newcomer:
            assert _is_answered(newcomer)
        daemon.until(lambda: sum(map(_is_open, held)) < total)
    return f"{len(held):,} connections made, under {total:,} kept, and a newcomer answered; {daemon.peak_mb} MB"


def _is_open(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) == b"\1"


def _deaf(address):
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
    sock.settimeout(30)
    sock.connect(address)
    return sock


def slow_clients(folder, full):
    """Clients that ask for transfers or for many large answers and do not read, and others that trickle."""
    count, idle, script = (128, 30, Script(GREEDY)) if full else (3, 3, Script(GREEDY))
    records = [*itertools.islice(_bulk(), 10_000), *itertools.islice(_bulk(b"\3big"), 50)]
    script.axfr = lambda: in_messages([script.soa(), *records, script.soa()], 50)
    limits = f"transfers_out = {count}\ntransfer_idle = {idle}\ntcp_idle = {idle}\ntcp_connections_per_source = 999"
    with beside_a_good_zone(folder, [script], limits=limits) as daemon, ExitStack() as stack:
        transfers = [stack.enter_context(_deaf(daemon.serving(GREEDY).address)) for _ in range(count + 1)]
        for sock in transfers:
            sock.sendall(frame(GREEDY, AXFR))
        assert sorted(sock.recv(6)[5] & 15 for sock in transfers) == [0] * count + [SERVFAIL]
        readers = [stack.enter_context(_deaf(daemon.address)) for _ in range(count)]
        for sock in readers:
            sock.sendall(frame(f"big.{GREEDY}", TXT) * 1000)
        writers = [stack.enter_context(connect(daemon.address)) for _ in range(count)]
        daemon.follow(daemon.good)
        daemon.until(lambda: not sum(map(_trickle, readers + writers)), limit=idle + 60)
        daemon.until(lambda: daemon.log().count("reads too slowly") == count, limit=idle + 60)
    return f"{count} of each kind cut off, and one more transfer refused; {daemon.peak_mb} MB"


def _trickle(sock):
    with suppress(ConnectionError):
        return sock.send(b"\xff")
    return 0


def _is_incremental(daemon, versions, theirs):
    query = dns.message.make_query(versions.zone, "IXFR")
    query.authority.append(dns.rrset.from_text(versions.zone, 0, "IN", "SOA", f". . {theirs} 1 1 1 1"))
    with connect(daemon.address) as sock, sock.makefile("rb") as stream:
        dns.query.send_tcp(sock, query)
        return read_message(stream).answer[1].rtype == SOA


def churn(folder, full):
    """IXFR and AXFR by turns, with a small journal and a dead cache. The store must cease to grow."""
    changes, versions, sizes = 3000 if full else 120, Versions(GREEDY, 2000 if full else 500), []
    with closing(Cache()) as cache:
        cache.deaf, settings = True, f'journal_size = "{2000 if full else 300}K"\ncaches = ["c"]'
        with beside_a_good_zone(
            folder, [versions], zone=settings, extra=cache.settings + "max_backlog = 100"
        ) as daemon:
            for number in range(changes):
                daemon.serving(GREEDY).follow(versions, "IXFR" if number % 3 else "AXFR")
                sizes.append(daemon.store_mb())
                assert number % 10 or daemon.zone(GREEDY).caches[0].backlog <= 100
            assert versions.whole_version_at(daemon.address) == versions.serial
            assert _is_incremental(daemon, versions, versions.serial - 1)
            assert not _is_incremental(daemon, versions, 1)
            cache.deaf = False
            daemon.until(lambda: cache.knows_of(versions, versions.serial))
    third, half, last = sizes[changes // 3], sizes[changes // 2], sizes[-1]
    assert last <= 1.25 * half + 2, sizes[:: changes // 20]
    growth = f"{third:.1f} MB after a third, {half:.1f} after half, {last:.1f} at the end"
    return f"{changes:,} versions; a file of {growth}; {daemon.peak_mb} MB"
