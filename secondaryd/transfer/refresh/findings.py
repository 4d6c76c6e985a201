"""What one attempt has learnt from a zone's primaries."""

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.transfer.slots import Slots
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.serial import is_newer


class Findings:
    """`full` is true until a forced transfer is done. One transfer runs at a time, holding `fetching`."""

    def __init__(self, zone: ZoneState, *, full: bool) -> None:
        self._zone, self.full = zone, full
        self._errors: dict[str, str] = {}
        self.fetching = Slots(1)
        self.heard = self.deferred = self.hurried = False
        self.newest: int | None = None

    @property
    def error(self) -> str | None:
        """Why it failed: nobody vouched for the zone, or a newer serial could not be had."""
        header = self._zone.header
        behind = self.newest is not None and (not header or is_newer(self.newest, header.serial))
        if self.heard and not behind and not self.full:
            return None
        return "; ".join(f"{name}: {error}" for name, error in self._errors.items()) or "no primary has the zone"

    def succeeded(self, remote: Remote, transfer: str | None, now: float) -> None:
        contact = self._zone.contact(remote)
        if transfer or not self.heard:
            self._zone.last_success = f"{transfer} from {remote.name}" if transfer else f"SOA check with {remote.name}"
        self.heard = True
        contact.succeeded_at, contact.error, contact.logged = now, None, None

    def failed(self, remote: Remote, error: str, now: float, *, usual: bool = False) -> None:
        """A `usual` error is logged and counted only if it lasts."""
        contact = self._zone.contact(remote)
        if not usual or error == contact.error:
            if error != contact.logged:
                log.warning("primary failed", zone=self._zone.origin, primary=remote.name, error=error)
            contact.failures, contact.logged = contact.failures + 1, error
        self._errors[remote.name] = contact.error = error
        contact.failed_at = now
