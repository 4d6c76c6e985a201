"""A zone's state, as `status` shows it."""

from secondaryd import status
from secondaryd.config.schema import Remote
from secondaryd.store.header import FOREVER
from secondaryd.transfer.refresh.keeper import Refresh
from secondaryd.transfer.state import Contact, Downstream, ZoneState
from secondaryd.wire.text import name_to_text


def zone_status(keeper: Refresh, now: float) -> status.ZoneStatus:
    zone, header, file = keeper.zone, keeper.zone.header, keeper.zone.config.file
    return status.ZoneStatus(
        name=name_to_text(zone.origin),
        role="primary" if file else "secondary",
        state=_state(zone, now),
        serial=header.serial if header else None,
        announced_serial=zone.announced,
        records=header.records if header else 0,
        soa_expire=header.soa.expire if header else None,
        expires_in=max(0.0, header.deadline - now) if header and header.deadline != FOREVER else None,
        next_attempt_in=max(0.0, keeper.timer[0] - now) if keeper.timer else 0.0 if keeper.queue else None,
        last_success=zone.last_success,
        last_success_ago=_last_success_ago(zone, now),
        error=zone.error or zone.catalog_error,
        file=str(file) if file else None,
        catalog=name_to_text(zone.catalog) if zone.catalog else None,
        transfer=_progress(zone, now),
        primaries=[
            _primary(remote, zone.contacts.get(remote.name) or Contact(), now) for remote in zone.config.primaries
        ],
        downstreams=_downstreams(zone),
    )


def _state(zone: ZoneState, now: float) -> status.ZoneState:
    if zone.header is None:
        return "failed" if zone.error else "loading"
    if zone.time_left(now) <= 0:
        return "expired"
    return "retrying" if zone.error or zone.catalog_error else "current"


def _ago(when: float | None, now: float) -> float | None:
    return None if when is None else now - when


def _last_success_ago(zone: ZoneState, now: float) -> float | None:
    times = [contact.succeeded_at for contact in zone.contacts.values() if contact.succeeded_at is not None]
    return now - max([zone.header.confirmed_at, *times]) if zone.header else None


def _progress(zone: ZoneState, now: float) -> status.TransferProgress | None:
    if (progress := zone.progress) is None:
        return None
    return status.TransferProgress(
        kind=progress.kind,
        source=progress.source,
        phase=progress.phase,
        records=progress.records,
        bytes=progress.size,
        expected_bytes=zone.header.size if zone.header and progress.kind != "IXFR" else None,
        started_ago=now - progress.started_at,
    )


def _primary(remote: Remote, contact: Contact, now: float) -> status.PrimaryStatus:
    return status.PrimaryStatus(
        name=remote.name,
        address=str(remote.address),
        serial=contact.serial,
        success_ago=_ago(contact.succeeded_at, now),
        error=contact.error,
        error_ago=_ago(contact.failed_at, now) if contact.error else None,
        transfers=contact.transfers,
        failures=contact.failures,
    )


def _downstreams(zone: ZoneState) -> list[status.DownstreamStatus]:
    known = {str(target.address): Downstream() for target in zone.config.notify} | zone.downstreams
    return [
        status.DownstreamStatus(
            address=address,
            notified_serial=one.notified_serial,
            transferred_serial=one.transferred_serial,
            error=one.error,
        )
        for address, one in known.items()
    ]
