"""Any RDATA into the ZONEMD and signature checks, the lint and the text form."""

from contextlib import nullcontext, suppress
from unittest import mock

from secondaryd.content.errors import BadVersion
from secondaryd.content.masterfile.lint import lint
from secondaryd.content.verify import signatures, zonemd
from secondaryd.wire.constants import SOA
from secondaryd.wire.name import is_within, sort_key
from secondaryd.wire.rdata import is_meta
from tests.fuzz.base import Base, join
from tests.fuzz.samples import MANY_TYPES, ORIGIN, ZONE, records_in, zone
from tests.fuzz.targets.zone_files import check_text_form
from tests.resolver.engine.signer import WALL, Signer

CREDULOUS, AS_TEXT = 1, 2
SIGNED = f"@ NS ns\n@ ZONEMD 1 1 1 {'00' * 48}\n*.a.b A 192.0.2.1\nc NS ns.c\nns.c A 192.0.2.2"


def credulous(module):
    """Every signature verifies, so that altered records reach the code behind that check."""
    return mock.patch.object(module, "verifies", lambda *_: True)


class Target(Base):
    reads = """content/verify/zonemd content/verify/signatures content/verify/chains content/verify/rrsets
    content/masterfile/lint content/masterfile/write wire/dnssec"""

    async def prepare(self):
        self.soa = zone("")[0]
        signers = [Signer(ZONE, denial) for denial in ("nsec", "nsec3", "opt-out")]
        signers += [Signer(ZONE, algorithm=algorithm) for algorithm in (8, 13, 16)]
        zones = [(mode, signer.sign(zone(SIGNED))) for signer in signers for mode in (0, CREDULOUS)]
        zones += [(AS_TEXT, [record]) for record in zone(MANY_TYPES)]
        self.seeds = [join(mode, *(record.to_wire() for record in records)) for mode, records in zones]

    def feed(self, mode, pieces):
        """Like the store, it gives one sound SOA, and only data of the zone, in order."""
        records = [one for one in records_in(pieces) if one.rtype != SOA and not is_meta(one.rtype)]
        if mode & AS_TEXT:
            return check_text_form(self.folder, [one._replace(ttl=one.ttl >> 1) for one in records])
        records = [self.soa, *(one for one in records if is_within(one.owner, ORIGIN))]
        records.sort(key=lambda record: sort_key(record.owner))
        with credulous(signatures) if mode & CREDULOUS else nullcontext():
            with suppress(BadVersion):
                zonemd.verify(ORIGIN, lambda: iter(records), True)
            with suppress(BadVersion):
                signatures.verify(ORIGIN, lambda: iter(records), WALL)
        return lint(ORIGIN, records, WALL)
