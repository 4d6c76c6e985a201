"""The interfaces on which a configuration calls for XDP. A reload or a restart keeps the attachments that stay."""

import os
import socket
from collections.abc import Collection, Iterable
from typing import NamedTuple

from msgspec import msgpack

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.config.xdp import Xdp
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.hosts import pack_ip
from secondaryd.status import XdpInterfaceStatus
from secondaryd.xdp import interfaces, requirements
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


class _Link(NamedTuple):
    """An interface that allows XDP. With `is_ours`, our attachment of that name is on it, and works."""

    interface: interfaces.Interface
    queues: int
    is_ours: bool


class _Machine(NamedTuple):
    """What the attachments depend on, and can change under us.

    A text in `links` says why that interface does not allow XDP. `destinations` are packed addresses, and ports.
    """

    links: dict[str, _Link | str]
    destinations: frozenset[tuple[bytes, int]]


class XdpInterfaces:
    """Raises SecondarydError, with nothing left attached that was not before.

    An attachment outlasts an obstacle that may pass, unused, because a new one would take privileges.
    """

    def __init__(self, config: Config, before: "XdpInterfaces | None", inherited: Iterable[XdpRecord]) -> None:
        self._config = config
        self._attachments: dict[str, Attachment] = {}
        self._errors: dict[str, str] = {}
        self._in_use: dict[str, _Link] = {}
        self._reported: dict[str, Attachment | str] = before._reported if before else {}
        existing = before._attachments if before else _adopt(inherited)
        is_new = before is None or before._config is not config
        settings = config.xdp
        try:
            if settings:
                for name in settings.interfaces:
                    self._attach(name, settings, existing.get(name))
            self._machine = self._look()
            for name in self._attachments:
                self._judge(name, self._machine.links[name])
            if self._errors and settings and settings.required and is_new:
                name, error = next(iter(self._errors.items()))
                raise SecondarydError(f"xdp.required is set, and XDP cannot be had on {name}: {error}")
        except BaseException:
            self.close(keeping=before)
            raise
        if not before:
            for attachment in set(existing.values()) - set(self._attachments.values()):
                attachment.close()

    def _attach(self, name: str, settings: Xdp, existing: Attachment | None) -> None:
        if existing and existing.is_attached() and not _has_lost_name(existing):
            if (existing.checks_route, existing.zero_copy) != (settings.route_check, settings.zero_copy):
                changed = "zero_copy" if existing.checks_route == settings.route_check else "route_check"
                raise SecondarydError(f"xdp.{changed} has changed; for that, stop the daemon and start it again")
            self._attachments[name] = existing
            return
        try:
            requirements.require_destination(self._config.server.listen)
            self._attachments[name] = attach(name, checks_route=settings.route_check, zero_copy=settings.zero_copy)
        except XdpUnavailable as error:
            self._errors[name] = str(error)

    def _judge(self, name: str, link: _Link | str) -> None:
        """Whether an attachment can be used now."""
        if isinstance(link, str):
            self._errors[name] = link
        elif link.is_ours:
            self._in_use[name] = link
        else:
            self._errors[name] = "the interface has been replaced"

    def report(self) -> None:
        """Log what is new. A start must drop its capabilities first, or the log's thread would keep them."""
        for name, error in self._errors.items():
            if self._reported.get(name) != error:
                log.warning("xdp not in use", interface=name, reason=error)
        for name in self._in_use:
            if self._reported.get(name) != self._attachments[name]:
                log.info("xdp attached", interface=name, queues=len(self._attachments[name].queues))
        self._reported = {**self._attachments, **self._errors}

    def _look(self) -> _Machine:
        """If the kernel will not say, we take nothing."""
        settings = self._config.xdp
        links = {name: self._look_at(name, settings) for name in settings.interfaces} if settings else {}
        try:
            local = interfaces.local_addresses() if self._attachments else set()
        except OSError:
            local = set()
        destinations = set()
        for host, port in self._config.server.listen:
            wanted = pack_ip(host)
            destinations |= {(address, port) for address in local if wanted in (address, bytes(len(address)))}
        return _Machine(links, frozenset(destinations))

    def _look_at(self, name: str, settings: Xdp) -> _Link | str:
        ours = self._attachments.get(name)
        try:
            requirements.require_destination(self._config.server.listen)
            interface = requirements.usable_interface(name, checks_route=settings.route_check)
            with requirements.explained("examine the interface"):
                is_ours = ours is not None and ours.interface == interface.number and ours.is_attached()
            return _Link(interface, requirements.count_queues(interface), is_ours)
        except XdpUnavailable as error:
            return str(error)

    def is_outdated(self) -> bool:
        return self._look() != self._machine

    def shares(self, worker: int) -> tuple[QueueShare, ...]:
        """The workers take the queues in turn."""
        every = [
            QueueShare(self._attachments[name], queue, link.interface.mtu)
            for name, link in self._in_use.items()
            for queue in self._attachments[name].queues
        ]
        return tuple(every[worker :: self._config.server.workers])

    def listen(self) -> None:
        """Have each program take the queries for our addresses, as far as the machine has them now."""
        for name, link in self._in_use.items():
            self._attachments[name].listen_on(link.interface.mac, self._machine.destinations)

    def status(self, diverted: Collection[QueueShare]) -> list[XdpInterfaceStatus]:
        """A queue that the interface has gained since the start counts as one that is not in use."""
        statuses = [XdpInterfaceStatus(name=name, path="sockets", error=error) for name, error in self._errors.items()]
        for name, link in self._in_use.items():
            attachment = self._attachments[name]
            in_use = sum(share.attachment == attachment for share in diverted)
            status = XdpInterfaceStatus(
                name=name,
                path="xdp" if in_use else "sockets",
                queues=max(link.queues, len(attachment.queues)),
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


def _has_lost_name(attachment: Attachment) -> bool:
    """Whether another interface has it now."""
    try:
        return socket.if_nametoindex(attachment.name) != attachment.interface
    except OSError:
        return False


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
