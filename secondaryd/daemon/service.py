"""The main process while it runs: its parts, and how a new configuration reaches them."""

import gc
import signal
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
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
from secondaryd.daemon.controls import DaemonControls
from secondaryd.daemon.dispatcher import Dispatcher
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.reports import DaemonReports
from secondaryd.daemon.restart import stand_in, takeover
from secondaryd.daemon.restart.handover import Handover
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.daemon.restored import flush_restored
from secondaryd.daemon.startup import Started, check_purpose, read_files
from secondaryd.daemon.supervisor import Supervisor
from secondaryd.daemon.tasks import Tasks
from secondaryd.errors import SecondarydError
from secondaryd.pace import pause_while
from secondaryd.status import Reloaded, Restarted
from secondaryd.store.store import Store
from secondaryd.totals import ProcessTotals
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.transfer.added import AddedZones
from secondaryd.transfer.network import Network
from secondaryd.transfer.serve.requests import Requests, RequestSettings
from secondaryd.transfer.serve.throttle import Throttle
from secondaryd.transfer.state import PendingCommand
from secondaryd.transfer.zones import Zones
from secondaryd.wire.build import COMPILED
from secondaryd.wire.text import name_to_text

if TYPE_CHECKING:
    from secondaryd.fanout.originator import Originator
    from secondaryd.resolver.process import ResolverProcess

_FIXED_AT_START = ("state_dir", "user")


class Service:
    def __init__(self, started: Started, predecessor: Predecessor | None) -> None:
        self.config, self.listeners, self._files, committer, self._reconciled, self.pool, self._lock = started
        self._predecessor = predecessor
        self.started_at = time.monotonic()
        self.store = Store(committer, self.config.limits.store_size)
        self.zones = Zones(self.store, Network(), self.config)
        self.added = AddedZones(self.zones, self.store, self.config)
        self.requests = Requests(self.store, self.zones.served.get, self._request_settings(self.config))
        self.originator: Originator | None = None
        self.resolver: ResolverProcess | None = None
        self._resolver_totals = ProcessTotals()
        self.traffic = TrafficMonitor(self.pool.channels.traffic, self.pool.switch_tap, self.pool.untapped)
        self._dispatcher = Dispatcher(self.requests, self.traffic, self.pool.channels, self.config)
        self._reports = DaemonReports(self)
        self._controls = DaemonControls(self, self._reports)
        self._reloading = self.zones.changing
        self._in_charge = trio.Event()  # Until then, a predecessor may have to carry on.
        self._started = self._reload_is_waiting = False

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
                nursery.start_soon(self._start, partial(control.serve, listening, self._controls))
                nursery.start_soon(self._report_to_watchdog)
                async for number in signals:
                    if handover.stand_in_channel:
                        stand_in.pass_on(handover.stand_in_channel, number)
                    if number != signal.SIGHUP:
                        break
                    if not self._reload_is_waiting and not handover.is_done:
                        self._reload_is_waiting = True
                        nursery.start_soon(self._reload_on_signal)
                stand_in.tell_systemd("STOPPING=1")
                nursery.cancel_scope.cancel()
            if handover.stand_in_channel:  # Before the receiver closes, or a signal could fall between the two.
                stand_in.hold_signals()
        log.info("previous version stopped" if handover.is_done else "stopped")
        return handover.stand_in_channel

    async def _report_to_watchdog(self) -> None:
        while interval := stand_in.watchdog_interval():
            stand_in.report_alive(self._predecessor.stand_in if self._predecessor else None)
            await trio.sleep(interval)

    async def restart(self) -> Restarted:
        return await self._handover.restart()

    async def _start(self, serve_control: Callable[[], Awaitable[None]]) -> None:
        async with self._reloading:
            config = self.config
            listen = ",".join(map(str, config.server.listen)) or None
            log.info("starting", version=__version__, compiled=COMPILED, listen=listen, zones=len(config.zones))
            await self._apply(config)
            listed = self.added.plan(config)
            await self.added.adopt(config, listed)
            await self.zones.adopt(listed.zones, self._reconciled)
            await flush_restored(self.store, self.originator, list(self.zones.served.values()))
            self._tasks.start("traffic", self.traffic.run)
            self._tasks.start("dispatcher", self._dispatcher.run)
            self._dispatcher.reply_through(self.listeners.by_descriptor)
            if self._predecessor:
                await self._take_over(self._predecessor)
            self._in_charge.set()
            self._tasks.start("zones", self.zones.run)
            await self._run_http()
            await self._run_resolver()
            self._tasks.start("addresses", AddressWatcher(lambda: self.listeners, self._rebind).run)
            self._tasks.start("control", serve_control)
            self._run_originator()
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
        self._tasks.start("stand-in", partial(takeover.follow_stand_in, predecessor.stand_in))

    async def _reload_on_signal(self) -> None:
        try:
            await self.reload()
        except SecondarydError:
            pass  # It is in the log.
        except Exception:
            log.bug("reload")

    async def reload(self) -> tuple[Reloaded, dict[bytes, PendingCommand]]:
        """Read the configuration again, and start reading every zone file. If it raises, nothing has changed."""
        async with self._reloading:
            self._reload_is_waiting = False
            try:
                with trio.CancelScope(shield=True):  # A client that leaves must not leave it half done.
                    result, readings = await self._reload()
            except SecondarydError as error:
                for problem in str(error).splitlines():
                    log.error("configuration not reloaded", error=problem)
                raise
        result.config = str(self.config.path) if self.config.path else None
        log.info("reloaded", added=len(result.added), removed=len(result.removed), changed=len(result.changed))
        for setting in result.needs_restart:
            log.warning("setting needs a stop and a start", setting=setting)
        return result, readings

    async def _reload(self) -> tuple[Reloaded, dict[bytes, PendingCommand]]:
        before = self.config
        config = await trio.to_thread.run_sync(load, before.path) if before.path else before
        check_purpose(config)
        fixed = {name: getattr(before.server, name) for name in _FIXED_AT_START}
        needs_restart = [f"server.{name}" for name, value in fixed.items() if getattr(config.server, name) != value]
        config = replace(config, server=replace(config.server, **fixed))
        listed = self.added.plan(config)
        await trio.to_thread.run_sync(credentials.require_usable, config, listed.zones)
        files, listeners = read_files(config), Listeners(config, self.listeners)
        try:
            reconciled = await self.zones.reconcile(listed.zones)
        except BaseException:
            listeners.close(keeping=self.listeners)
            raise
        if self._predecessor and not takeover.has_left(self._predecessor) and (config, files) != (before, self._files):
            await takeover.dismiss(self._predecessor)
        self.config, self._files = config, files
        await self._apply(config)
        added, dropped, changed = await self.zones.adopt(listed.zones, reconciled)
        await self.added.adopt(config, listed)
        self._run_originator()
        readings = self.zones.read_files_again()
        await self._listen_on(listeners)
        added_text, dropped_text, changed_text = (list(map(name_to_text, some)) for some in (added, dropped, changed))
        return Reloaded(
            added=added_text, removed=dropped_text, changed=changed_text, needs_restart=needs_restart
        ), readings

    async def _apply(self, config: Config) -> None:
        """Give every part but the zones and the listeners its settings."""
        log.configure(config.log.format, config.log.level)
        self.store.reconfigure(config.limits.store_size)
        self.requests.reconfigure(self._request_settings(config))
        self._dispatcher.reconfigure(config)
        if self.originator:
            self.originator.reconfigure(config)
        elif config.caches:
            from secondaryd.fanout.originator import Originator

            self.originator = Originator(self.store, config)
        self.zones.reconfigure(config, self.originator)
        dnstap = config.dnstap and (config.dnstap, config.server.identity)
        await self._tasks.keep("dnstap", dnstap, partial(self.traffic.write_dnstap, config, self._in_charge))

    def _request_settings(self, config: Config) -> RequestSettings:
        counters, limiter = self.pool.counters(), self.pool.limiter(config)
        return RequestSettings(
            {key.name: key for key in config.keys.values()},
            config.limits,
            Responder(self.pool.policy(config), counters, zone_counts=self.pool.zone_counts()),
            Throttle(limiter, counters) if limiter else None,
        )

    def _run_originator(self) -> None:
        """Call this after the zones are adopted: fan-out discards the backlog of zones that it does not know."""
        if self.originator and not self._tasks.has("fan-out"):
            self._tasks.start("fan-out", self.originator.run)

    async def _rebind(self) -> None:
        async with self._reloading:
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
        self._dispatcher.reply_through(listeners.by_descriptor)
        old.close(keeping=listeners)

    async def _run_http(self) -> None:
        http = self.listeners.of("http", "tcp")
        await self._tasks.keep("history", bool(self.config.http), self._reports.keep_history)
        await self._tasks.keep("http", http and (http, self.config.http), partial(self._serve_http, http))

    async def _run_resolver(self, *, listens: bool = True) -> None:
        config, sockets = self._files.resolver, self.listeners.of_resolver() if listens else {}
        if config is None:
            self.resolver = None
            await self._tasks.stop("resolver")
        elif self.resolver:
            await self.resolver.reconfigure(config, sockets)
        else:
            from secondaryd.resolver.process import ResolverProcess

            self.resolver = ResolverProcess(config, sockets, self._resolver_totals)
            self._tasks.start("resolver", self.resolver.run)

    async def _serve_http(self, sockets: tuple[socket.socket, ...]) -> None:
        from secondaryd.control.web import http

        if self.config.http:
            await http.serve(sockets, self._controls, self.config.http)
