"""The demo's steps. Every figure that it prints is measured as it runs."""

import re
import shlex
import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib.resources import files

import trio

from secondaryd.cli import survey
from secondaryd.cli.demo.cluster import Cluster
from secondaryd.cli.demo.narration import heading, program, say
from secondaryd.cli.graph.sources import read_source
from secondaryd.cli.graph.text import to_text
from secondaryd.cli.terminal import table, waiting
from secondaryd.control.commands import ReleaseZone, Reload, RollBackZone
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.hosts import unpack_ip
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.link import Link
from secondaryd.peers.route import Route
from secondaryd.report.changes import between, lines
from secondaryd.report.graph import graph_of
from secondaryd.report.readable import span
from secondaryd.wire.constants import RD, A
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_from_text

SECONDARIES = "chain-1", "chain-2", "loop-a", "loop-b"
RESOLVERS = "resolver-1", "resolver-2"
DAEMONS = "primary", *SECONDARIES, *RESOLVERS
ZONE, WWW, ZONE_FILE = name_from_text("example.com"), name_from_text("www.example.com"), "example.com.zone"
NEW_ADDRESS, WRONG_ADDRESS = "192.0.2.2", "192.0.2.222"
_TIMEOUT = 1


class Tour:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    def start(self) -> None:
        samples = files("secondaryd.cli.demo") / "samples"
        (self.cluster.folder / ZONE_FILE).write_bytes((samples / ZONE_FILE).read_bytes())
        self.cluster.write_configs({name: (samples / f"{name}.toml").read_text("utf-8") for name in DAEMONS})
        heading("1. A primary, a chain and a loop of secondaries, and two resolvers, all on loopback")
        started = time.monotonic()
        with waiting(f"starting {len(DAEMONS)} daemons"):
            for name in "primary", *SECONDARIES:
                self.cluster.start_serving(name)
            # They come last, or the flush of the zone's first version would keep them from sharing for a while.
            for name in RESOLVERS:
                self.cluster.start(name)
            self.cluster.until(lambda: all(self._cached(name) is not None for name in RESOLVERS), "the resolvers")
        daemons = [read_source(str(self.cluster.config(name)), ZONE) for name in DAEMONS]
        say(f"All {len(DAEMONS)} are serving after {time.monotonic() - started:.1f} s.", "")
        say(*to_text(graph_of(daemons)).splitlines())

    def warm_the_caches(self) -> None:
        heading("2. The resolvers cache www.example.com, whose TTL is a day")
        first, second = RESOLVERS
        before = self._cached(second) or 0
        self.cluster.until(lambda: self._www(first), f"{first} to answer")
        self.cluster.until(lambda: (self._cached(second) or 0) > before, f"{first} to share its answer")
        for name, how in (first, "asked chain-2"), (second, f"was sent it by {first}"):
            address, ttl = self._www(name) or ("nothing", 0)
            say(f"{name} {how}: {address}, good for {span(ttl)}")

    def change_the_zone(self) -> None:
        heading(f"3. The primary changes it to {NEW_ADDRESS}")
        started = self._push(self._with_address(NEW_ADDRESS))
        times = self._until_all_answer(NEW_ADDRESS, started)
        rows = [(name, f"answers {NEW_ADDRESS} after {seconds * 1000:4.0f} ms") for name, seconds in times.items()]
        say(*table(rows), "Without EXPIRE messages, the resolvers would have kept the old address for a day.")

    def stop_a_bad_push(self) -> None:
        heading("4. A bad push: the primary's file is cut short")
        whole, guard = self._with_address(NEW_ADDRESS), self.cluster.client("chain-1")
        self._push(whole.partition("        MX")[0])
        self.cluster.until(lambda: guard.status(ZONE).zones[0].waiting_serial, "chain-1 to keep it back")
        say(f"chain-1: {guard.status(ZONE).zones[0].error}")
        address, _ = self._www(RESOLVERS[0]) or ("nothing", 0)
        say(f"The resolvers still answer {address}.")
        serial = self._serial() + 1
        self._push(whole)
        self.cluster.until(lambda: guard.status(ZONE).zones[0].serial == serial, "the mended zone")
        say(f"The file is mended, and chain-1 takes serial {serial} by itself.")

    def roll_back(self) -> None:
        heading(f"5. A typo gets through: www becomes {WRONG_ADDRESS}")
        started = self._push(self._with_address(WRONG_ADDRESS))
        daemon = self.cluster.client("chain-1")
        slowest = max(self._until_all_answer(WRONG_ADDRESS, started).values())
        say(f"Every server and resolver has it after {slowest * 1000:.0f} ms. One command, on chain-1:")
        say("", f"$ {program()} rollback example.com")
        versions = daemon.history(ZONE)
        step = versions[-1].step or 0
        say(*lines(between(versions, len(versions) - 1, len(versions) - 2, partial(daemon.journal_step, ZONE))), "")
        started = time.monotonic()
        done = daemon.call(RollBackZone(ZONE, step, dry_run=False))
        times = self._until_all_answer(NEW_ADDRESS, started)
        rows = [(name, f"is back at {NEW_ADDRESS} after {seconds * 1000:4.0f} ms") for name, seconds in times.items()]
        say(*table(rows), f"Serial {done.serial} is served again, down the chain and round the loop.")
        serial = self._serial() + 1
        self._push(self._with_address(NEW_ADDRESS))
        daemon.call(ReleaseZone(ZONE))
        self.cluster.until(lambda: all(self._serial(name) == serial for name in SECONDARIES), "the mended zone")
        say(f"The primary is mended, and after one `{program()} release example.com` all serve its serial {serial}.")

    def _with_address(self, address: str) -> str:
        return re.sub(r"(?m)^(www\s+A\s+)\S+", rf"\g<1>{address}", (self.cluster.folder / ZONE_FILE).read_text())

    def _serial(self, name: str = "primary") -> int:
        return self.cluster.client(name).status(ZONE).zones[0].serial or 0

    def _push(self, text: str) -> float:
        """Have the primary load this text with its next serial. Returns when that began."""
        (self.cluster.folder / ZONE_FILE).write_text(re.sub(r"\d+(?=\s+; serial)", str(self._serial() + 1), text))
        started = time.monotonic()
        if problems := self.cluster.client("primary").call(Reload(ZONE)).problems:
            raise SecondarydError("\n".join(problems))
        return started

    def _until_all_answer(self, address: str, since: float) -> dict[str, float]:
        """Seconds until each secondary and resolver answers with the address."""
        tests = {name: partial(self._answers, address, name) for name in (*SECONDARIES, *RESOLVERS)}
        return self._when_each(tests, since, address, step=0.002)

    def stop_the_primary(self) -> None:
        soa = self._sample("primary").soa
        heading(f"6. The primary stops. The zone's SOA expire is {span(soa.expire if soa else 0)}")
        self.cluster.stop("primary")
        stopped = time.monotonic()
        left = dict.fromkeys(SECONDARIES, 0)

        def has_expired(name: str) -> bool:
            sample = self._sample(name)
            left[name] = sample.left or 0
            return sample.expired

        def countdown() -> str:
            return "time left: " + ", ".join(f"{name} {span(left[name])}" for name in SECONDARIES)

        with waiting("counting down", countdown):
            times = self._when_each({name: partial(has_expired, name) for name in SECONDARIES}, stopped, "expiry", 0.05)
        say(*table([(name, f"expired after {seconds:5.2f} s") for name, seconds in times.items()]))
        spread = max(times.values()) - min(times.values())
        say(f"They are {spread:.2f} s apart. Without RFC 7314, each link would have added a whole SOA expire,")
        say("and the loop would have served the dead zone for ever.")

    def print_next_steps(self) -> None:
        heading("7. Yours to explore")
        with waiting("starting the primary again"):
            self.cluster.start("primary")
            self._await_zone()
        resolver = self.cluster.address(RESOLVERS[0], "resolver")
        servers = " ".join(str(self.cluster.address(name)) for name in ("primary", *SECONDARIES))
        say("The primary is back, and so is the zone. In another terminal:", "")
        say(
            f"cd {shlex.quote(str(self.cluster.folder))}",
            f"dig @{resolver.host} -p {resolver.port} www.example.com",
            f"{program()} status example.com --config chain-2.toml",
            f"{program()} graph example.com *.toml",
            f"{program()} probe example.com {servers}",
            f"$EDITOR {ZONE_FILE} && {program()} reload --config primary.toml    # raise the serial too",
            "",
            f"The status page is at http://{self.cluster.address('chain-2', 'http')}/. Ctrl-C stops everything.",
        )

    def _await_zone(self) -> None:
        self.cluster.until(lambda: all(self._sample(name).soa for name in SECONDARIES), "the zone to be transferred")

    def _when_each(
        self, tests: Mapping[str, Callable[[], bool]], since: float, what: str, step: float
    ) -> dict[str, float]:
        """Seconds until each test was seen to pass. Downstreams are asked first, so none seems to beat its source."""
        times: dict[str, float] = {}

        def all_passed() -> bool:
            passed = [name for name in reversed(list(tests)) if name not in times and tests[name]()]
            times.update(dict.fromkeys(passed, time.monotonic() - since))
            return len(times) == len(tests)

        self.cluster.until(all_passed, what, step)
        return {name: times[name] for name in tests}

    def _sample(self, name: str) -> survey.SerialSample:
        with self.cluster.uninterrupted():
            return survey.read_all([survey.remote_at(self.cluster.address(name), {})], ZONE, _TIMEOUT)[0]

    def _cached(self, name: str) -> int | None:
        """How many entries a resolver holds, once it is running."""
        try:
            resolver = self.cluster.client(name).status().resolver
        except SecondarydError:
            return None
        return resolver.cache_entries if resolver and resolver.responding else None

    def _www(self, name: str) -> tuple[str, int] | None:
        server = self.cluster.address(name, "resolver" if name in RESOLVERS else "server")
        link = Link(Dialer(), Route(server), _TIMEOUT, udp_share=1)
        try:
            with self.cluster.uninterrupted():
                reply = trio.run(link.ask, Message(flags=RD, question=Question(WWW, A)))
        except ExchangeError:
            return None
        return next(((unpack_ip(record.rdata), record.ttl) for record in reply.answer if record.rtype == A), None)

    def _answers(self, address: str, name: str) -> bool:
        answer = self._www(name)
        return answer is not None and answer[0] == address
