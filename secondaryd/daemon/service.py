"""The main process while it runs: the daemon, with its sockets, its signals and its child processes."""

import gc
import signal
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

import trio

from secondaryd import __version__, log
from secondaryd.answer.responder import Responder
from secondaryd.config.load import load
from secondaryd.config.schema import Config
from secondaryd.control import server as control
from secondaryd.daemon import credentials
from secondaryd.daemon.addresses import AddressWatcher
from secondaryd.daemon.daemon import Daemon
from secondaryd.daemon.dispatcher import Dispatcher
from secondaryd.daemon.handlers import DaemonHandlers
from secondaryd.daemon.known_hosts import PrimaryHosts
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.own_resolver import OwnResolverFlusher
from secondaryd.daemon.plan import Plan
from secondaryd.daemon.reports import DaemonReports
from secondaryd.daemon.resolver_launch import ResolverLauncher
from secondaryd.daemon.restart import stand_in, takeover
from secondaryd.daemon.restart.handover import Handover
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.daemon.scrubber import Scrubber
from secondaryd.daemon.startup import Started, check_purpose, read_files
from secondaryd.daemon.supervisor import Supervisor
from secondaryd.downstream.throttle import Throttle
from secondaryd.errors import SecondarydError
from secondaryd.net.hosts import pack_ip
from secondaryd.peers.peer import Peers
from secondaryd.runtime.pace import pause_while
from secondaryd.runtime.tasks import Tasks
from secondaryd.status import Restarted
from secondaryd.store.store import Store
from secondaryd.totals import ProcessTotals
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.wire.build import COMPILED

if TYPE_CHECKING:
    from secondaryd.daemon.http_front import HttpFront
    from secondaryd.resolver.process import ResolverProcess


class Service:
    """The daemon's `Surroundings` on a real machine."""

    def __init__(self, started: Started, predecessor: Predecessor | None) -> None:
        self._first_plan: Plan | None = started.plan
        self.listeners = started.listeners
        self.pool = started.pool
        self._files = started.files
        self._lock = started.lock
        self._predecessor = predecessor
        self.started_at = time.monotonic()
        self.daemon = Daemon(Store(started.committer), Peers(), started.plan.config, self)
        self.resolver: ResolverProcess | None = None
        self._resolver_totals = ProcessTotals()
        self.traffic = TrafficMonitor(self.pool.channels.traffic, self.pool.switch_tap, self.pool.untapped)
        self._dispatcher = Dispatcher(self.daemon, self.traffic, self.pool.channels)
        self.daemon.requests.on_accepted = self._know
        self.daemon.zones.observe(PrimaryHosts(self._know, self.daemon.peers.names))
        self._launcher = ResolverLauncher(self.pool, self.traffic)
        self._flusher = OwnResolverFlusher(lambda: self.resolver, self.daemon.zones.served)
        self.daemon.zones.observe(self._flusher)
        self.scrubber = Scrubber(self.daemon.zones)
        self._reports = DaemonReports(self)
        self._handlers = DaemonHandlers(self, self._reports)
        self._http: HttpFront | None = None
        self._in_charge = trio.Event()  # Until then, a predecessor may have to carry on.
        self._started = False
        self._reload_is_waiting = False
        self._failure: SecondarydError | None = None
        if predecessor:  # It and its workers would stay on the old file.
            self.daemon.store.upkeep.may_compact = partial(takeover.has_left, predecessor)

    @property
    def config(self) -> Config:
        return self.daemon.config

    def ready(self) -> bool:
        return self._started and self._supervisor.all_ready()

    async def run(self) -> socket.socket | None:
        """Returns the stand-in's channel, if this process is to become that."""
        pause_while(self.pool.needs_processor)
        listening = self._predecessor.control if self._predecessor else control.listen(self.config.server.state_dir)
        with listening, trio.open_signal_receiver(signal.SIGHUP, signal.SIGINT, signal.SIGTERM) as signals:
            async with trio.open_nursery() as nursery:
                self._tasks, self._supervisor = Tasks(nursery), Supervisor(self.pool, nursery)
                handover = self._handover = Handover(
                    self, self._tasks, self._supervisor, self._predecessor, self._lock, listening, nursery.cancel_scope
                )
                nursery.start_soon(self._start, nursery, partial(control.serve, listening, self._handlers))
                nursery.start_soon(self._report_to_watchdog)
                nursery.start_soon(self._end_with_store, nursery.cancel_scope)
                nursery.start_soon(self._supervisor.replace_hung_workers)
                async for number in signals:
                    if handover.stand_in_channel:
                        stand_in.pass_on(handover.stand_in_channel, number)
                    if number != signal.SIGHUP:
                        break
                    if not self._reload_is_waiting and not handover.is_done:
                        self._reload_is_waiting = True
                        nursery.start_soon(self._reload_on_signal)
                stand_in.tell_systemd("STOPPING=1")
                if not handover.is_done:
                    await self.daemon.zones.store_deadlines()
                nursery.cancel_scope.cancel()
            if handover.stand_in_channel:  # Before the receiver closes, or a signal could fall between the two.
                stand_in.hold_signals()
        if self._failure:
            raise self._failure
        log.info("previous version stopped" if handover.is_done else "stopped")
        return handover.stand_in_channel

    async def _end_with_store(self, lifetime: trio.CancelScope) -> None:
        self._failure = await self.daemon.store.failure()
        lifetime.cancel()

    async def _report_to_watchdog(self) -> None:
        while interval := stand_in.watchdog_interval():
            stand_in.report_alive(self._predecessor.stand_in if self._predecessor else None)
            await trio.sleep(interval)

    async def restart(self) -> Restarted:
        return await self._handover.restart()

    async def _start(self, nursery: trio.Nursery, serve_control: Callable[[], Awaitable[None]]) -> None:
        async with self.daemon.zones.changing:
            config = self.config
            listen = ",".join(map(str, config.server.listen)) or None
            log.info("starting", version=__version__, compiled=COMPILED, listen=listen, zones=len(config.zones))
            assert self._first_plan
            await self.daemon.start(self._first_plan)
            self._first_plan = None  # It lists every zone.
            await self._run_dnstap()
            self._tasks.start("traffic", self.traffic.run)
            self._tasks.start("dispatcher", self._dispatcher.run)
            self._dispatcher.reply_through(self.listeners.by_descriptor)
            if self._predecessor:
                await self._take_over(self._predecessor)
            self._in_charge.set()
            self._supervisor.use_xdp(self.listeners)
            nursery.start_soon(self.daemon.run)
            await self._run_http()
            await self._run_resolver()
            self._tasks.start("addresses", AddressWatcher(lambda: self.listeners, self._rebind).run)
            self._tasks.start("scrubber", self.scrubber.run)
            self._tasks.start("control", serve_control)
            gc.freeze()
            gc.set_threshold(50_000)
            gc.enable()
        await self._supervisor.wait_until_ready()
        self._started = True
        stand_in.tell_systemd("READY=1")
        log.info("ready")
        if self._predecessor:
            takeover.say_started(self._predecessor)

    async def _take_over(self, predecessor: Predecessor) -> None:
        """The resolver gets its sockets only once nothing else can fail. Raises SecondarydError."""
        await self._run_resolver(listens=False)
        if self.resolver:
            await takeover.await_resolver(self.resolver)
        specs = self.pool.specs(self.pool.settings(self.config, self._files.identity), self.listeners)
        await takeover.start_workers(self.pool, self._supervisor, specs)
        await self._run_resolver()
        await takeover.relieve(predecessor, self.listeners)
        await takeover.take_cache(predecessor, self.resolver)
        self._tasks.start("stand-in", partial(takeover.follow_stand_in, predecessor.stand_in))

    async def _reload_on_signal(self) -> None:
        try:
            await self.daemon.reload()
        except SecondarydError:
            pass  # It is in the log.
        except Exception:
            log.bug("reload")

    async def read_config(self) -> Config:
        self._reload_is_waiting = False
        path = self.config.path
        config = await trio.to_thread.run_sync(load, path) if path else self.config
        check_purpose(config)
        return config

    @asynccontextmanager
    async def switching_to(self, plan: Plan) -> AsyncIterator[None]:
        await trio.to_thread.run_sync(credentials.require_usable, plan.config, plan.roster.configured)
        files = read_files(plan.config)
        listeners = Listeners(plan.config, self.listeners)
        is_same = (plan.config, files) == (self.config, self._files) if self._predecessor else True
        try:
            yield
        except BaseException:
            listeners.close(keeping=self.listeners)
            raise
        if self._predecessor and not is_same and not takeover.has_left(self._predecessor):
            await takeover.dismiss(self._predecessor)
        self._files = files
        await self._run_dnstap()
        await self._listen_on(listeners)

    def reconfigure(self, config: Config) -> None:
        log.configure(config.log.format, config.log.level)
        counters = self.pool.counters()
        limiter = self.pool.limiter(config)
        responder = Responder(self.pool.policy(config), counters, zone_counts=self.pool.zone_counts())
        self.daemon.requests.answer_with(responder, Throttle(limiter, counters) if limiter else None)
        self._dispatcher.reconfigure(config)
        self._flusher.reconfigure(config)

    def _know(self, host: str) -> None:
        self.pool.known_hosts.add(pack_ip(host))

    async def _run_dnstap(self) -> None:
        config = self.config
        settings = config.dnstap and (config.dnstap, config.server.identity)
        await self._tasks.keep("dnstap", settings, partial(self.traffic.write_dnstap, config, self._in_charge))

    async def _rebind(self) -> None:
        async with self.daemon.zones.changing:
            await self._listen_on(Listeners(self.config, self.listeners))

    async def _listen_on(self, listeners: Listeners) -> None:
        """Bring the workers and the resolver up to date. A socket is closed only once it has been emptied."""
        old, self.listeners = self.listeners, listeners
        self._dispatcher.reply_through(old.by_descriptor | listeners.by_descriptor)
        await self._run_http()
        settings = self.pool.settings(self.config, self._files.identity)
        await self._supervisor.assign(self.pool.specs(settings, listeners))
        old.withdraw(keeping=listeners)
        await self._run_resolver()
        await self._supervisor.retire_others(settings)
        self._supervisor.use_xdp(listeners)
        self._dispatcher.reply_through(listeners.by_descriptor)
        old.close(keeping=listeners)

    async def _run_http(self) -> None:
        http = self.listeners.of("http", "tcp")
        await self._tasks.keep("history", bool(self.config.http), self._reports.keep_history)
        if not (http and self.config.http):
            await self._tasks.stop("http")
            return
        if self._http is None:
            from secondaryd.daemon.http_front import HttpFront

            self._http = HttpFront(self._reports, self._handlers, self._tasks.spawn)
        self._http.use(self._files)
        await self._tasks.keep("http", (http, self.config.http), partial(self._http.serve, http, self.config.http))

    async def _run_resolver(self, *, listens: bool = True) -> None:
        config, sockets = self._files.resolver, self.listeners.of_resolver() if listens else {}
        if config is None:
            self.resolver = None
            await self._tasks.stop("resolver")
        elif self.resolver:
            await self.resolver.reconfigure(config, sockets)
        else:
            from secondaryd.resolver.process import ResolverProcess

            self.resolver = ResolverProcess(config, sockets, self._resolver_totals, self._launcher.launch())
            await self._tasks.keep("resolver traffic", True, self._launcher.collect_traffic)
            self._tasks.start("resolver", self.resolver.run)
