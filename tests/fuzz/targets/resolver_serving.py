"""What clients and peers send the resolver: queries, EXPIRE messages in each profile, and shared answers."""

from contextlib import nullcontext

import trio
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from secondaryd.config.load import load_text
from secondaryd.fanout.drivers.signing import Signer
from secondaryd.net.client import Client
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.dnssec import signatures
from secondaryd.resolver.service import ResolverService
from secondaryd.resolver.serving.conversation import SecuredConversation
from secondaryd.wire.constants import QR, A
from secondaryd.wire.expire import OPCODE, Scope, build
from secondaryd.wire.framing import framed
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import Key, Tsig
from tests.fuzz.base import Base, Recording, join
from tests.fuzz.samples import can_be_signed, query, zone
from tests.fuzz.targets.zone_checks import credulous
from tests.fuzz.workers import check_frames
from tests.resolver.rig import BY_KEY, KEYS, SERIAL, ZONE, Authority, config_text
from tests.store.stores import respond, wire

KEY_BITS, STREAM, CREDULOUS, CONVERSATION = 3, 4, 8, 16
FLUSH, SHARE = 1, 3
INPUTS_A_RESOLVER = 16  # Making one costs more than an input does, but an empty cache has paths of its own.
SIGNERS = [None, *(Key(name.to_wire(), "hmac-sha256", key.secret) for name, key in KEYS.items())]
# The only peer is the resolver itself, which it skips: nothing is ever sent.
SETTINGS = f"""trust_anchors = ["anchor"]
{BY_KEY}
[[resolver.expire_senders]]
zones = ["{ZONE}"]
dnssec = true
[resolver.sharing]
peers = ["127.0.0.1:5301"]
key = "share"
"""


class Target(Base):
    reads = """resolver/serving/dispatcher resolver/serving/conversation resolver/serving/respons*
    resolver/serving/pending resolver/expiry/[!_]* resolver/sharing/receiver resolver/engine/peerdata wire/expire"""

    async def prepare(self):
        self.served = 0
        self.scope = trio.CancelScope()
        self.authority = authority = Authority(self.folder, signed=True)
        self.cleanup.callback(authority.store.database.close)
        await authority.publish()
        (self.folder / "anchor").write_text(f"{ZONE} IN DNSKEY {authority.dnskey}\n")
        self.config = resolver_config(load_text(config_text(SETTINGS), self.folder / "config.toml"))
        (key := self.folder / "key.pem").write_bytes(
            authority.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        )
        www, soa = wire(f"www.{ZONE}"), zone("", SERIAL, ZONE)[0]
        asked = query("www A", (10, bytes(8)), origin=ZONE, want_dnssec=True)
        questions = [query(one, (12, b""), (3, b""), origin=ZONE) for one in ("alias A", "none A", "huge TXT", "@ ANY")]
        self.seeds = [join(mode, one, one, one) for one in questions for mode in (0, STREAM)]
        self.seeds += [join(0, one, one, one) for one in (asked, query("www A", origin=ZONE))]
        for scope in Scope:
            self.seeds.append(join(FLUSH, asked, build(www, A, scope, soa, OPCODE).to_wire()))
        signed = Signer(key, wire(ZONE)).sign(build(www, A, Scope.RRSET, soa, OPCODE)).to_wire()
        shared = Message.from_wire(respond(authority.store, asked))
        shared = Message(1, QR, Question(www, A), answer=shared.answer).to_wire()
        self.seeds += [join(0, signed), join(CREDULOUS, signed, signed), join(SHARE, shared, asked)]
        frames = framed([*questions, signed])
        self.seeds.append(join(CONVERSATION, frames[:9], frames[9:]))

    def feed(self, mode, pieces):
        self.authority.asked.clear()
        with credulous(signatures) if mode & CREDULOUS else nullcontext():
            self.loop.run(self._serve, mode, pieces[:8])

    async def _serve(self, mode, pieces):
        if self.served % INPUTS_A_RESOLVER == 0:
            self.scope.cancel()
            self.service, self.scope = await self.loop.nursery.start(self._run_resolver)
        self.served += 1
        if mode & CONVERSATION:
            await _converse(self.service, pieces)
        else:
            await _ask(self.service, mode, pieces)

    async def _run_resolver(self, task_status):
        service = ResolverService(self.config, self.authority)
        with trio.CancelScope() as scope:
            task_status.started((service, scope))
            await service.engine.run()


async def _converse(service, chunks):
    stream = Recording(chunks)
    ends = (("127.0.0.1", 4242), []), ("127.0.0.1", 853)
    conversation = SecuredConversation(service.dispatcher, service.engine.pump, Client("127.0.0.1", "tls"), ends, 2)
    await conversation.serve(stream, 10)
    check_frames(stream.sent)


async def _ask(service, mode, packets):
    key = SIGNERS[mode & KEY_BITS]
    client = Client("127.0.0.1", "tls" if mode & STREAM else "udp")
    for packet in packets:
        if key and can_be_signed(packet):
            packet = Tsig(key).sign(packet)
        handled = service.dispatcher.handle(packet, client)
        if reply := await handled() if callable(handled) else handled:
            assert Message.from_wire(reply).id == int.from_bytes(packet[:2])
            assert mode & STREAM or len(reply) <= 1232
