"""Each takes a folder and whether to run at full size. It returns what it measured, or raises AssertionError."""

from tests.simulation import runs
from tests.soak import (
    anycast,
    backups,
    crashes,
    damage,
    disks,
    flips,
    last_release,
    limits,
    machine,
    newest,
    restarts,
    room,
    safety_net,
    systemd,
)
from tests.soak.freshness.scenario import freshness

SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (
        crashes.kills,
        crashes.killed_workers,
        crashes.stopped_main,
        safety_net.killed_commands,
        backups.killed_backups,
        backups.killed_restores,
        room.killed_readers,
        room.map_limit,
        room.kept_zones_go_first,
        restarts.restarts,
        anycast.anycast,
        last_release.last_release,
        newest.newest_peers,
        systemd.under_systemd,
        machine.full_disk,
        disks.failing_writes,
        disks.space_given_back,
        disks.read_only_start,
        disks.real_file_systems,
        machine.clock_jumps,
        machine.privileges,
        damage.damaged_store,
        flips.flipped_bits,
        limits.zone_size,
        limits.store_size,
        limits.slow_primaries,
        limits.connections,
        limits.slow_clients,
        limits.churn,
        freshness,
        runs.refresh_machine,
        runs.refresh_stack,
        runs.fleets,
    )
}
