"""The interfaces on which a configuration calls for XDP. A reload or a restart keeps the attachments that stay."""

import os
from collections.abc import Collection, Iterable
from typing import NamedTuple

from msgspec import msgpack

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.config.xdp import Xdp
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.hosts import pack_ip
from secondaryd.status import XdpInterfaceStatus
from secondaryd.xdp import interfaces
from secondaryd.xdp.attachment import LAYOUT, Attachment, attach
from secondaryd.xdp.errors import XdpUnavailable
from secondaryd.xdp.queue import XdpQueue
from secondaryd.xdp.record import XdpRecord


class QueueShare(NamedTuple):
    """A queue that one worker is to serve. When the MTU changes, so does the worker."""

    attachment: Attachment
    queue: XdpQueue
    mtu: int

    def divert(self) -> bool:
        try:
            self.attachment.divert(self.queue)
        except OSError as error:
            log.warning("xdp not in use", interface=self.attachment.name, reason=reason(error))
            return False
        return True

    def restore(self) -> None:
        self.attachment.restore(self.queue)


class _Machine(NamedTuple):
    """What the attachments depend on, and can change under us. `destinations` are packed addresses, and ports."""

    interfaces: dict[str, interfaces.Interface]
    destinations: frozenset[tuple[bytes, int]]


class XdpInterfaces:
    """Raises SecondarydError, with nothing left attached that was not before."""

    def __init__(self, config: Config, before: "XdpInterfaces | None", inherited: Iterable[XdpRecord]) -> None:
        self._config = config
        self._attachments: dict[str, Attachment] = {}
        self._errors: dict[str, str] = {}
        self._reported: dict[str, Attachment | str] = before._reported if before else {}
        existing = before._attachments if before else _adopt(inherited)
        is_new = before is None or before._config is not config
        try:
            if settings := config.xdp:
                for name in settings.interfaces:
                    self._attach(name, settings, existing.get(name))
                if self._errors and settings.required and is_new:
                    name, error = next(iter(self._errors.items()))
                    raise SecondarydError(f"xdp.required is set, and XDP cannot be had on {name}: {error}")
        except BaseException:
            self.close(keeping=before)
            raise
        self._machine = self._look()
        if not before:
            for attachment in set(existing.values()) - set(self._attachments.values()):
                attachment.close()

    def _attach(self, name: str, settings: Xdp, existing: Attachment | None) -> None:
        if existing and existing.is_attached():
            if (existing.checks_route, existing.zero_copy) != (settings.route_check, settings.zero_copy):
                changed = "zero_copy" if existing.checks_route == settings.route_check else "route_check"
                raise SecondarydError(f"xdp.{changed} has changed; for that, stop the daemon and start it again")
            self._attachments[name] = existing
        elif not self._config.server.listen:
            self._errors[name] = "server.listen is empty"
        else:
            try:
                self._attachments[name] = attach(name, checks_route=settings.route_check, zero_copy=settings.zero_copy)
            except XdpUnavailable as error:
                self._errors[name] = str(error)

    def report(self) -> None:
        """Log what is new. A start must drop its capabilities first, or the log's thread would keep them."""
        for name, error in self._errors.items():
            if self._reported.get(name) != error:
                log.warning("xdp not in use", interface=name, reason=error)
        for name, attachment in self._attachments.items():
            if self._reported.get(name) != attachment:
                log.info("xdp attached", interface=name, queues=len(attachment.queues))
        self._reported = {**self._errors, **self._attachments}

    def _look(self) -> _Machine:
        """If the kernel will not say, we take nothing."""
        try:
            found = [interfaces.find(name) for name in (*self._attachments, *self._errors)]
            local = interfaces.local_addresses() if self._attachments else set()
        except OSError:
            return _Machine({}, frozenset())
        destinations = set()
        for host, port in self._config.server.listen:
            wanted = pack_ip(host)
            destinations |= {(address, port) for address in local if wanted in (address, bytes(len(address)))}
        return _Machine({interface.name: interface for interface in found if interface}, frozenset(destinations))

    def is_outdated(self) -> bool:
        return self._look() != self._machine

    def shares(self, worker: int) -> tuple[QueueShare, ...]:
        """The workers take the queues in turn."""
        every = [
            QueueShare(attachment, queue, interface.mtu)
            for name, attachment in self._attachments.items()
            if (interface := self._machine.interfaces.get(name))
            for queue in attachment.queues
        ]
        return tuple(every[worker :: self._config.server.workers])

    def listen(self) -> None:
        """Have each program take the queries for our addresses, as far as the machine has them now."""
        for name, attachment in self._attachments.items():
            if interface := self._machine.interfaces.get(name):
                attachment.listen_on(interface.mac, self._machine.destinations)

    def status(self, diverted: Collection[QueueShare]) -> list[XdpInterfaceStatus]:
        statuses = [XdpInterfaceStatus(name=name, path="sockets", error=error) for name, error in self._errors.items()]
        for name, attachment in self._attachments.items():
            in_use = sum(share.attachment == attachment for share in diverted)
            status = XdpInterfaceStatus(
                name=name,
                path="xdp" if in_use else "sockets",
                queues=len(attachment.queues),
                queues_in_use=in_use,
                dropped=sum(queue.dropped() for queue in attachment.queues),
            )
            statuses.append(status)
        return statuses

    def records(self) -> list[XdpRecord]:
        return [XdpRecord(LAYOUT, one.descriptors(), msgpack.encode(one)) for one in self._attachments.values()]

    def close(self, keeping: "XdpInterfaces | None") -> None:
        for attachment in self._attachments.values():
            if not keeping or attachment not in keeping._attachments.values():
                attachment.close()


def _adopt(records: Iterable[XdpRecord]) -> dict[str, Attachment]:
    attachments = {}
    for layout, descriptors, fields in records:
        for descriptor in descriptors:
            if layout == LAYOUT:
                os.set_inheritable(descriptor, False)
            else:
                os.close(descriptor)
        if layout == LAYOUT:
            attachment = msgpack.decode(fields, type=Attachment)
            attachments[attachment.name] = attachment
    return attachments
