"""A daemon that only reports what a test tells it to, behind the real control socket and HTTP listener."""

import socket
import threading
from collections import Counter
from contextlib import contextmanager

import trio
from msgspec.structs import replace

from secondaryd.config.added import added_zone
from secondaryd.config.http import Http
from secondaryd.config.schema import Config
from secondaryd.control import commands, server
from secondaryd.control.additions import additions_for
from secondaryd.control.handling import Handlers, handler, in_frames
from secondaryd.control.web import http, metrics
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.errors import SecondarydError
from secondaryd.fanout.request import Outcome
from secondaryd.report import health, wording
from secondaryd.report.figures import Figures, from_statuses
from secondaryd.report.overview import TROUBLE, Cause, Census, Overview
from secondaryd.status import (
    Added,
    CacheStatus,
    DownstreamStatus,
    Event,
    NotifiedServer,
    NotifyOutcome,
    PrimaryStatus,
    PrimaryTotals,
    QueryCounts,
    ReadyStatus,
    RefreshSummary,
    Reloaded,
    ResolverStatus,
    Restarted,
    Status,
    TransferProgress,
    ZoneStatus,
)
from secondaryd.wire.text import name_to_text

HOUR, DAY = 3600, 86400
MARKUP = "<img/src=x/onerror=alert`1`><script>&amp'.example."


def zone(name, state="current", **fields):
    usual = {"role": "secondary", "serial": 7, "records": 12, "soa_expire": 7 * DAY, "expires_in": 7 * DAY - 60}
    return ZoneStatus(name=name, state=state, **usual | fields)


def primary(address, **fields):
    return PrimaryStatus(**{"name": address.removesuffix(":53"), "address": address} | fields)


def status(*zones, **fields):
    usual = {"version": "1.0", "compiled": True, "pid": 1, "uptime": 90, "listen": ["127.0.0.1:5300"], "workers": 1}
    return Status(zones=list(zones), **usual | fields)


def retrying():
    skew = "TSIG BADTIME: its clock is 412s ahead of ours"
    return zone(
        "example.com.",
        "retrying",
        serial=2041,
        announced_serial=2042,
        expires_in=5 * DAY + 21 * HOUR + 5,
        next_attempt_in=240,
        last_success="IXFR from 192.0.2.1",
        last_success_ago=DAY + 3 * HOUR,
        error=f"192.0.2.1: {skew}",
        primaries=[
            primary("192.0.2.1:53", error=skew, error_ago=360, transfers=3, failures=9),
            primary("192.0.2.2:53", error="connection refused", error_ago=360, failures=9),
        ],
    )


def busy_status():
    """Something of everything."""
    office = CacheStatus(name="office", protocol="unbound", address="192.0.2.53:8953", confirmed_serial=7, confirmed=40)
    transfer = TransferProgress(
        kind="AXFR",
        source="192.0.2.1",
        phase="receiving",
        records=400_000,
        bytes=20_000_000,
        expected_bytes=50_000_000,
        started_ago=3,
    )
    upstream = primary("192.0.2.1:53", serial=7, success_ago=60, transfers=2)
    downstream = DownstreamStatus(address="192.0.2.9:53", notified_serial=7, transferred_serial=7)
    return status(
        zone("a.example.", primaries=[upstream], downstreams=[downstream], caches=[office]),
        zone("big.example.", transfer=transfer, signatures_expire_in=9.0 * DAY),
        retrying(),
        zone("gone.example.", "expired", expires_in=0, error="no reply in 2s"),
        zone("own.example.", role="primary", expires_in=None, file="/zones/own.example.zone"),
        zone(MARKUP, "retrying", error="<b>bold</b>\x1b[2J", primaries=[primary("192.0.2.3:53", name="</text><a>")]),
        caches=[office],
        downstreams=[NotifiedServer(address="192.0.2.9:53", name="edge", zones=1, notifies_acknowledged=1)],
        primaries=[PrimaryTotals(address="192.0.2.1:53", transfers=5, failures=9)],
        queries=QueryCounts(udp=1000, tcp=20, rcodes={"NOERROR": 1000, "NXDOMAIN": 20}),
        resolver=ResolverStatus(listen=["127.0.0.1:5301"], cache_entries=5, cache_bytes=900, counters={"hits": 3}),
        events=[Event(time=0, level="warning", event="refresh failed", values={"zone": MARKUP})],
    )


def census(report):
    result, causes = Census(), {}
    for each in health.problems_first(report.zones):
        result.health = max(result.health, health.of_zone(each))
        result.states[each.state] += 1
        result.failing += Counter(one.address for one in each.primaries if one.error)
        if health.of_zone(each):
            cause = causes.setdefault(
                wording.why(each), Cause(f"c{len(causes)}", wording.why(each), each, health.of_zone(each))
            )
            cause.states[each.state] += 1
            cause.examples = [*cause.examples, each.name][:5]
    result.causes = list(causes.values())
    return result


def metrics_of(report, **options):
    return metrics.render(report, census(report), **options)


class FakeControls:
    def __init__(self, report):
        self.report, self.calls, self.is_ready = report, [], True
        self.fault = None
        self.reloaded, self.records, self.after_refresh = Reloaded(), [], None
        self.minutes, self.versions, self.steps, self.public = [], [], {}, True

    async def overview(self, query):
        """Of the filters, it knows only trouble."""
        report = await self.status(None)
        zones = [each for each in health.problems_first(report.zones) if query.state != TROUBLE or health.of_zone(each)]
        return Overview(replace(report, zones=zones[query.start :][: query.most]), census(report), len(zones))

    async def figures(self, with_queries):
        report = await self.status(None)
        return Figures(report, census(report), [from_statuses(report.zones)])

    def last_hour(self):
        return self.minutes

    def events_of(self, zone):
        return [event for event in self.report.events if event.values.get("zone") == name_to_text(zone)]

    def is_public(self, zone):
        return self.public

    def history(self, zone):
        return self.versions

    def journal_step(self, zone, step):
        if not self.versions:
            yield from self.export(zone)
        elif step in self.steps:
            yield from self.steps[step]
        else:
            raise SecondarydError("the journal no longer has that version")

    async def status(self, zone):
        if zone is None:
            return self.report
        found = [each for each in self.report.zones if each.name == name_to_text(zone)]
        if not found:
            raise SecondarydError(f"no zone {name_to_text(zone)}")
        return replace(self.report, zones=found)

    async def refresh(self, zone, *, full, wait):
        self.calls.append(("refresh", zone, full, wait))
        return self.after_refresh or (await self.status(zone)).zones[0]

    async def reload(self, zone):
        self.calls.append(("reload", zone))
        return self.reloaded

    async def restart(self):
        return Restarted(version="2", previous_version="1", pid=7)

    def export(self, zone):
        try:
            yield from self.records
        finally:
            self.calls.append(("export ended", zone))

    def store_fault(self):
        return self.fault

    async def readiness(self):
        return ReadyStatus(ready=self.is_ready, reason=None if self.is_ready else "not ready")


class FakeHandlers(Handlers):
    async def _status_of(self, zone):
        return (await self._controls.status(zone)).zones

    @handler
    async def refresh(self, command: commands.RefreshZone):
        return await self._controls.refresh(command.zone, full=command.full, wait=command.wait)

    @handler
    async def refresh_all(self, command: commands.RefreshAll):
        return RefreshSummary(zones=len(self._controls.report.zones))

    @handler
    async def notify(self, command: commands.Notify):
        return [NotifyOutcome(zone=each.name, serial=each.serial) for each in await self._status_of(command.zone)]

    @handler
    async def add(self, command: commands.AddZone):
        try:
            added_zone(Config(), command.primaries, command.template)
        except ValueError as error:
            raise SecondarydError(str(error)) from None
        return True

    @handler
    async def add_zones(self, command: commands.AddZones):
        return Added(added=len(await additions_for(command.zones)))

    @handler
    async def readiness(self, command: commands.GetReadiness):
        return ReadyStatus(ready=True)

    @handler
    async def drain(self, command: commands.Drain):
        return True

    @handler
    async def undrain(self, command: commands.Undrain):
        return True

    @handler
    async def downstreams(self, command: commands.ListDownstreams):
        return []

    @handler
    async def remove(self, command: commands.RemoveZone):
        await self._status_of(command.zone)
        return b""

    @handler
    async def hold(self, command: commands.HoldZone):
        return bool(await self._status_of(command.zone))

    @handler
    async def release(self, command: commands.ReleaseZone):
        return bool(await self._status_of(command.zone))

    @handler
    async def accept(self, command: commands.AcceptVersion):
        raise SecondarydError(f"no version of {name_to_text(command.zone)} is waiting")

    @handler
    async def rollback(self, command: commands.RollBackZone):
        raise SecondarydError(f"{name_to_text(command.zone)} changed meanwhile; try again")

    @handler
    async def purge(self, command: commands.PurgeZone):
        raise SecondarydError(f"no data is kept of a removed zone {name_to_text(command.zone)}")

    @handler
    def tail(self, command: commands.TailQueries):
        raise SecondarydError("there is no traffic")

    @handler
    async def reload(self, command: commands.Reload):
        return await self._controls.reload(command.zone)

    @handler
    async def restart(self, command: commands.Restart):
        return await self._controls.restart()

    @handler
    def export(self, command: commands.Export):
        return in_frames(self._controls.export(command.zone))

    @handler
    async def list_cache(self, command: commands.ListCache):
        raise SecondarydError("there is no resolver")

    @handler
    async def expire(self, command: commands.ExpireName):
        return await self.flush(command)

    @handler
    async def flush(self, command: commands.FlushName):
        return [Outcome("office", "confirmed", command.request.name)]


@contextmanager
def in_background(serve, *arguments):
    started, handle = threading.Event(), []

    async def main():
        with trio.CancelScope() as scope:
            handle.extend([trio.lowlevel.current_trio_token(), scope])
            started.set()
            await serve(*arguments)

    thread = threading.Thread(target=trio.run, args=[main], daemon=True)
    thread.start()
    started.wait()
    try:
        yield
    finally:
        token, scope = handle
        token.run_sync_soon(scope.cancel)
        thread.join()


@contextmanager
def control_socket(state_dir, controls):
    state_dir.mkdir(parents=True, exist_ok=True)
    with server.listen(state_dir) as sock, in_background(server.serve, sock, FakeHandlers(controls)):
        yield controls


@contextmanager
def http_listener(controls, **settings):
    """Gives the port."""
    config = Http(**settings)
    front = http.Front(config, HttpRoutes(controls, config))
    with socket.create_server(("127.0.0.1", 0)) as sock, in_background(http.serve, [sock], front):
        yield sock.getsockname()[1]
