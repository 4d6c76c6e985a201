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
from secondaryd.wire.constants import QR, A
from secondaryd.wire.expire import OPCODE, Scope, build
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import Key, Tsig
from tests.fuzz.base import Base, join
from tests.fuzz.samples import query, zone
from tests.fuzz.targets.zone_checks import credulous
from tests.resolver.rig import BY_KEY, KEYS, SERIAL, ZONE, Authority, config_text
from tests.store.stores import respond, wire

KEY_BITS, STREAM, CREDULOUS = 3, 4, 8
FLUSH, SHARE = 1, 3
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
    async def prepare(self):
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
        for scope in Scope:
            self.seeds.append(join(FLUSH, asked, build(www, A, scope, soa, OPCODE).to_wire()))
        signed = Signer(key, wire(ZONE)).sign(build(www, A, Scope.RRSET, soa, OPCODE)).to_wire()
        shared = Message.from_wire(respond(authority.store, asked))
        shared = Message(1, QR, Question(www, A), answer=shared.answer).to_wire()
        self.seeds += [join(0, signed), join(CREDULOUS, signed, signed), join(SHARE, shared, asked)]

    async def feed(self, mode, pieces):
        self.authority.asked.clear()
        service, key = (
            ResolverService(self.config, self.authority),
            SIGNERS[mode & KEY_BITS],
        )
        client = Client("127.0.0.1", "tls" if mode & STREAM else "udp")
        with credulous(signatures) if mode & CREDULOUS else nullcontext():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(service.engine.run)
                for packet in pieces[:8]:
                    if key and len(packet) >= 12 and packet[10:12] != b"\xff\xff":
                        packet = Tsig(key).sign(packet)
                    handled = service.dispatcher.handle(packet, client)
                    if reply := await handled() if callable(handled) else handled:
                        assert Message.from_wire(reply).id == int.from_bytes(packet[:2])
                        assert mode & STREAM or len(reply) <= 1232
                nursery.cancel_scope.cancel()
