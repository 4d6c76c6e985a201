"""A Knot DNS primary that takes updates, and drivers made from settings."""

import dns.flags
import dns.query
import dns.rdatatype
import dns.update

from secondaryd.fanout.drivers.choose import driver_for
from tests.fanout.rig import config_from
from tests.fanout.zones import ZONE, text_of
from tests.harness.client import KEY_NAME, KEY_SECRET, ask
from tests.harness.ports import HOST
from tests.harness.servers import Knot, Zone

KEYS = f'[keys.{KEY_NAME}]\nalgorithm = "hmac-sha256"\nsecret = "{KEY_SECRET}"\n'


def primary(folder, body, signing=""):
    """`signing` is "", "nsec" or "nsec3"."""
    folder.mkdir(parents=True)
    (folder / "zone").write_text(f"$ORIGIN {ZONE}\n$TTL 3600\n{text_of(body, timers='3600 600 604800 3600')}")
    policy = f"policy:\n  - id: p\n    nsec3: {'on' if signing == 'nsec3' else 'off'}\n"
    zone = Zone(ZONE, folder / "zone", extra="    dnssec-signing: on\n    dnssec-policy: p\n" if signing else "")
    return Knot(folder, [zone], options=policy)


def update(server, *edits):
    """Each edit is "NAME TYPE DATA" to add, "=NAME TYPE DATA" to replace an RRset or "-NAME TYPE" to delete one."""
    message = dns.update.UpdateMessage(ZONE)
    for edit in edits:
        owner, rtype, *data = edit.split()
        if owner[0] in "-=":
            message.delete(owner := owner[1:], rtype)
        if data:
            message.add(owner, 3600, rtype, " ".join(data))
    assert dns.query.tcp(message, HOST, port=server.port, timeout=10).rcode() == 0


def gist(server, question):
    """The RCODE and the records of the type asked for."""
    owner, rtype = question.split()
    reply = ask(server.port, f"{owner}.{ZONE}", rtype, flags=dns.flags.RD | dns.flags.AD)
    wanted = dns.rdatatype.from_text(rtype)
    return reply and (
        reply.rcode(),
        {str(rdata) for rrset in reply.answer if rrset.rdtype == wanted for rdata in rrset},
    )


def driver_from(folder, settings, keys=KEYS, **more):
    return driver_for(config_from(folder, f"{keys}[caches.it]\n{settings}").caches["it"], 15, **more)
