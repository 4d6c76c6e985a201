"""A resolver in this process, in front of one zone. Messages to it are made by dnspython."""

import base64
import time
from pathlib import Path

import dns.dnssec
import dns.edns
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rrset
import dns.tsig
import dns.zone
import trio
from cryptography.hazmat.primitives.asymmetric import ed25519

from secondaryd.config.load import load_text
from secondaryd.net.client import Client
from secondaryd.net.sockets import bind_tcp, bind_udp
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.service import ResolverService
from secondaryd.wire.expire import OPCODE, OPTION_SCOPE
from secondaryd.wire.message import Message
from tests.store.stores import load, open_store, records_of, respond, wire

ZONE = "example.com."
SERIAL = 2025111901
RECORDS = f"""
@ NS ns1
@ A 192.0.2.1
ns1 A 127.0.0.1
www A 192.0.2.1
www A 192.0.2.2
www TXT hello
mail MX 10 www
other A 192.0.2.3
alias CNAME www
tree DNAME branch
leaf.branch A 192.0.2.4
brief 5 A 192.0.2.5
*.wild A 192.0.2.6
big TXT {" ".join(["x" * 200] * 4)}
huge TXT {" ".join(["x" * 200] * 10)}
"""
KEYS = {
    dns.name.from_text(name): dns.tsig.Key(name, name.encode().ljust(32)) for name in ("example-key", "spare", "share")
}
FLUSH_KEY, SPARE_KEY, SHARE_KEY = KEYS.values()
BY_KEY = f'[[resolver.expire_senders]]\nzones = ["{ZONE}"]\nkey = "example-key"\n'
LOCAL = Client("127.0.0.1")


def soa_text(serial):
    return f"ns1.{ZONE} admin.{ZONE} {serial} 3600 600 604800 300"


def absolute(name):
    return dns.name.from_text(name, dns.name.from_text(ZONE))


class Authority:
    """The zone's server, as the engine's transport. Names that begin with "slow" take a second to answer."""

    def __init__(self, folder, *, signed=False):
        self.private = ed25519.Ed25519PrivateKey.generate() if signed else None
        self.dnskey = self.private and dns.dnssec.make_dnskey(self.private.public_key(), 15, 257)
        self.asked = []
        self.store = open_store(folder)

    async def publish(self, records=RECORDS, serial=SERIAL):
        self.zone = dns.zone.from_text(f"$TTL 3600\n@ SOA {soa_text(serial)}\n{records}", ZONE, relativize=False)
        if self.private:
            keys = [(self.private, self.dnskey)]
            dns.dnssec.sign_zone(self.zone, keys=keys, inception=time.time() - 3600, lifetime=7 * 86400)
        await load(self.store, wire(ZONE), records_of(ZONE, self.zone.to_text()))

    async def ask(self, server, query, *, tcp, timeout):
        self.asked.append(query.question)
        reply = respond(self.store, query.to_wire(), tcp=True)
        await trio.sleep(1 if query.question.name[1:5].lower() == b"slow" else 0)
        return Message.from_wire(reply)


def config_text(settings):
    keys = [f'[keys."{key.name}"]\nsecret = "{base64.b64encode(key.secret).decode()}"\n' for key in KEYS.values()]
    return f'{"".join(keys)}[resolver]\nstub = {{ "{ZONE}" = ["127.0.0.1:5300"] }}\n{settings}'


class Rig:
    def __init__(self, folder: Path, authority: Authority, settings: str):
        self.authority, self._folder = authority, folder
        if authority.dnskey:
            (folder / "anchor").write_text(f"{ZONE} IN DNSKEY {authority.dnskey}\n")
        self._config = self._config_for(settings)
        self.service = ResolverService(self._config, authority)

    def _config_for(self, settings):
        anchors = 'trust_anchors = ["anchor"]\n' if self.authority.dnskey else ""
        return resolver_config(load_text(config_text(anchors + settings), self._folder / "config.toml"))

    def reconfigure(self, settings):
        self._config = self._config_for(settings)
        self.service.reconfigure(self._config)

    def listen(self):
        listeners = self._config.listeners
        self.service.listen({one: (bind_udp if one[0] == "udp" else bind_tcp)(one[1]) for one in listeners})

    def count(self, name):
        return self.service.status().counters[name]

    async def send_wire(self, packet, client=LOCAL):
        handled = self.service.dispatcher.handle(packet, client)
        return await handled() if callable(handled) else handled

    async def send(self, message, client=LOCAL):
        """The reply, whose TSIG, if it has one, is verified."""
        reply = await self.send_wire(message.to_wire(max_size=65535), client)
        return reply and dns.message.from_wire(reply, keyring=KEYS, request_mac=message.mac)

    async def ask(self, question, client=LOCAL, **options):
        return await self.send(query(question, **options), client)

    async def warm(self, *questions):
        """Twice, so that each response is in the response cache too."""
        for question in questions * 2:
            await self.ask(question)

    async def holds(self, question):
        """Whether it answers without asking anyone. Either way, it does afterwards."""
        before = len(self.authority.asked)
        await self.ask(question)
        return len(self.authority.asked) == before


def query(question, **options):
    name, rtype = question.split()
    return dns.message.make_query(absolute(name), rtype, **options)


def expire(question, *, key=FLUSH_KEY, serial=None, zone=ZONE, scope=None, rdclass="NONE", edns=True):
    message = query(question, rdclass=rdclass, flags=0)
    message.set_opcode(OPCODE)
    if edns:
        message.use_edns(0, options=[] if scope is None else [dns.edns.GenericOption(OPTION_SCOPE, bytes([scope]))])
    if serial is not None:
        message.additional.append(dns.rrset.from_text(zone, 0, "IN", "SOA", soa_text(serial)))
    if key:
        message.use_tsig(key)
    return message


def option(reply, code):
    return next((found.to_wire() for found in reply.options if found.otype == code), None)


def verdict(reply):
    """The RCODE, and the extended error's code if there is one."""
    return dns.rcode.to_text(reply.rcode()), *(int(error.code) for error in reply.extended_errors())
