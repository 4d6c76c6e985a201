"""The primary, the caches and the older servers around a simulated fleet."""

from itertools import pairwise

import trio

from secondaryd.wire import expire
from secondaryd.wire.constants import OPTION_FLEET
from secondaryd.wire.message import Message
from tests.simulation.fleet.graph import PRIMARY, REFRESH, RETRY
from tests.simulation.puppet import IXFR, Puppet, a
from tests.simulation.world import ZONE
from tests.store.stores import wire

LABELS = "a", "b", "c.d"


class Origin(Puppet):
    """Each version gives each label one of two addresses, or none. `granted` is each serial's latest deadline."""

    def __init__(self, world, rng, expire):
        super().__init__(world, PRIMARY, serial=rng.choice((1, 2**32 - 3)), refresh=REFRESH, retry=RETRY, expire=expire)
        self._expire = expire
        self.versions, self.granted = {}, {}
        self._take(dict.fromkeys(LABELS, 1))
        if rng.random() < 0.8:
            self.script[IXFR] = self._steps

    def change(self, content):
        self.serial = (self.serial + 1) % 2**32
        self._take(content)

    def _take(self, content):
        self.versions[self.serial] = content
        self.records = self._records(self.serial)

    def _records(self, serial):
        return [a(label, last) for label, last in self.versions[serial].items() if last]

    def _steps(self, request):
        serials = list(self.versions)
        since = serials[serials.index(int.from_bytes(request.authority[0].rdata[-20:-16])) :]
        body = []
        for old, new in pairwise(since):
            before, after = set(self._records(old)), set(self._records(new))
            body += [self.soa(old), *sorted(before - after), self.soa(new), *sorted(after - before)]
        yield self.say(request, self.soa(), *body, *[self.soa()] * bool(body))

    def replies(self, packet, client):
        self.granted[self.serial] = trio.current_time() + self._expire
        return super().replies(packet, client)


class KeepingCache:
    """It keeps each answer and denial until it is told to drop it, or evicts it."""

    def __init__(self):
        self.held = {}

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        name, scope = request.question.name, expire.scope_of(request)
        for label in LABELS:
            owner = wire(f"{label}.{ZONE}")
            is_named = owner == name and (scope or request.question.rtype == 1)
            if is_named or (scope == expire.Scope.SUBTREE and owner.endswith(name)):
                self.held.pop(label, None)
        reply = request.reply()
        reply.edns = request.edns
        yield reply.to_wire()

    def fetch(self, label, node):
        if label not in self.held and (reply := node.ask(f"{label}.{ZONE}", 1)).rcode in (0, 3):
            self.held[label] = reply.answer[0].rdata[-1] if reply.answer else None


class OlderRelease:
    """A server that does not know the fleet option."""

    def __init__(self, requests):
        self._requests = requests

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        if request.edns:
            known = [option for option in request.edns.options if option[0] != OPTION_FLEET]
            request.edns = request.edns._replace(options=known)
        return self._requests.replies(request.to_wire(), client)
