"""Key rollovers (RFC 5011), in virtual time."""

import os

import dns.dnssec
import dns.rdata
import dns.rrset
import pytest
import trio

from secondaryd import log
from secondaryd.config.load import load_text
from secondaryd.errors import SecondarydError
from secondaryd.resolver.budget import Unreachable
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.cache.rrset import gather
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.rollover import statefile
from secondaryd.resolver.rollover.trustpoint import MAX_KEYS
from secondaryd.resolver.rollover.updater import AnchorUpdater
from secondaryd.resolver.service import ResolverService
from secondaryd.wire.constants import DNSKEY, DS, RRSIG, A
from secondaryd.wire.record import Record
from tests.resolver.engine.signer import DAY, WALL, Signer, _private
from tests.resolver.engine.world import HOST, ORIGIN, ZONE, wall_clock, wire

VALIDITY = WALL - DAY, WALL + 1000 * DAY


def signer(label):
    return Signer(ZONE, label=label, validity=VALIDITY)


def dnskey(name):
    """A capital letter names a key. With "!" it is revoked, and with "-" it lacks the SEP bit."""
    flags = {"": 257, "!": 385, "-": 256}[name[1:]]
    return dns.dnssec.make_dnskey(_private(15, ZONE + name[0]).public_key(), 15, flags)


def key_set(published, signing):
    rrset = dns.rrset.from_rdata_list(ZONE, 2 * DAY, [dnskey(name) for name in published.split()])
    signatures = [
        dns.dnssec.sign(rrset, _private(15, ZONE + name[0]), rrset.name, dnskey(name), *VALIDITY)
        for name in signing.split()
    ]
    return [Record(ORIGIN, int(one.rdtype), 2 * DAY, one.to_wire()) for one in [*rrset, *signatures]]


class Story:
    """An updater whose zone began with the key A."""

    def __init__(self, folder):
        self.folder, self.wall, self.asked, self.configured = folder, wall_clock(), [], [signer("A").ds]
        self.records = None

    async def fetch(self, zone, rtype):
        self.asked.append(trio.current_time())
        if self.records is None:
            raise Unreachable("no server answers")
        return Entry(zone, rtype, zone, gather(self.records)[zone, DNSKEY], (), 0, 0)

    async def run(self, days, published=None, signing=None):
        """Each call is a new start, so all that is known afterwards has been through the file."""
        self.records = published and key_set(published, signing)
        with trio.move_on_after(days * DAY - 1):
            await self.updater().run(self.fetch, lambda: None)
        await trio.sleep(1)

    def updater(self):
        return AnchorUpdater(self.folder, self.configured, self.wall)

    def trusted(self):
        anchors = {anchor.rdata for anchor in self.updater().anchors()}
        return "".join(name for name in "ABC" if anchors & {signer(name).key.rdata, signer(name).ds.rdata})


@pytest.fixture
async def story(tmp_path, monkeypatch):
    async def at_once(function, *arguments):
        function(*arguments)  # Virtual time would jump while a thread wrote the file.

    monkeypatch.setattr("secondaryd.resolver.rollover.updater.run_sync", at_once)
    log.recent.clear()
    yield Story(tmp_path)
    assert [entry for entry in log.recent if entry.event == "internal error"] == []


async def test_a_new_key_is_trusted_after_thirty_days_and_a_revoked_one_never_again(autojump_clock, story):
    await story.run(29, "A B C-", "A")
    assert story.trusted() == "A"
    await story.run(2, "A B C-", "A")
    assert story.trusted() == "AB"
    await story.run(1, "A! B", "A! B")
    assert story.trusted() == "B"
    await story.run(90, "A B", "A B")
    assert story.trusted() == "B"


async def test_the_hold_down_begins_again_if_the_key_goes_away(autojump_clock, story):
    for days, published in (20, "A B"), (1, "A"), (29, "A B"):
        await story.run(days, published, "A")
    assert story.trusted() == "A"


async def test_time_alone_does_not_end_the_hold_down(autojump_clock, story):
    await story.run(1, "A B", "A")
    await story.run(40)
    assert story.trusted() == "A"


async def test_a_key_that_no_trusted_key_signs_is_ignored(autojump_clock, story):
    await story.run(40, "A B", "B")
    assert story.trusted() == "A"


async def test_only_a_key_itself_can_revoke_it_and_a_missing_one_stays_trusted(autojump_clock, story):
    await story.run(31, "A B", "A")
    await story.run(40, "A! B", "B")
    assert story.trusted() == "AB"


async def test_a_stolen_keys_newcomer_falls_with_it(autojump_clock, story):
    await story.run(31, "A B", "A")
    await story.run(20, "A B C", "A")
    await story.run(20, "A! B C", "A! B")
    assert story.trusted() == "B"


async def test_revoking_every_key_deletes_the_trust_point_loudly(autojump_clock, story):
    await story.run(1, "A!", "A!")
    assert story.trusted() == ""
    assert "trust anchor deleted" in [entry.event for entry in log.recent]


@pytest.mark.parametrize(("published", "hours"), [("A", 24), (None, 1)])
async def test_keys_are_fetched_at_half_their_ttl_and_retried_hourly(autojump_clock, story, published, hours):
    await story.run(3, published, published)
    assert story.asked == [index * hours * 3600 for index in range(72 // hours)]


async def test_new_anchor_files_replace_what_was_learnt_but_revive_nothing(autojump_clock, story):
    await story.run(31, "A B", "A")
    await story.run(1, "A! B", "A! B")
    story.configured = [signer("A").key]
    assert story.trusted() == "B"
    story.configured = [signer("A").ds, signer("C").ds]
    assert story.trusted() == "C"


async def test_the_keys_of_one_zone_are_bounded(autojump_clock, story):
    await story.run(31, " ".join("ABCDEFGHIJKLMNOPQRSTUVWXYZ"), "A")
    assert sum(anchor.rtype != DS for anchor in story.updater().anchors()) == MAX_KEYS


async def test_a_failed_write_leaves_the_old_file_and_is_tried_again(autojump_clock, story, monkeypatch):
    await story.run(1, "A", "A")
    path, fsync, failures = story.folder / statefile.FILE_NAME, os.fsync, []
    before = path.read_bytes()

    def full(fd):
        if not failures:
            failures.append(path.read_bytes())
            raise OSError(28, "No space left on device")
        fsync(fd)

    monkeypatch.setattr(os, "fsync", full)
    await story.run(2, "A B", "A")
    assert failures == [before] != [path.read_bytes()]


@pytest.mark.parametrize(
    "content", [b"", b"[{", b"\xff", b'[{"zone":"AA==","configured":[],"keys":[{"rdata":"","state":"valid"}]}]']
)
async def test_a_damaged_file_is_set_aside(autojump_clock, story, content):
    (story.folder / statefile.FILE_NAME).write_bytes(content)
    assert story.trusted() == "A"
    assert (story.folder / "trust-anchors.damaged").read_bytes() == content


def config_with(folder, more=""):
    (folder / "anchor").write_text(f"{ZONE} DS {signer('A').ds_text()}")
    text = (
        f'[server]\nstate_dir = "."\n[resolver]\nstub = {{ "{ZONE}" = "{HOST}" }}\nmanaged_trust_anchors = ["anchor"]\n'
    )
    return resolver_config(load_text(text + more, folder / "config.toml"))


async def test_a_resolver_validates_all_through_a_rollover(
    autojump_clock, story, world, tmp_path, nursery, monkeypatch
):
    monkeypatch.setattr("secondaryd.resolver.engine.engine._UPKEEP_INTERVAL", DAY)
    monkeypatch.setattr("secondaryd.resolver.engine.renewal._PRIMING_CHECK", DAY)
    service = ResolverService(config_with(tmp_path), world, wall=story.wall)
    world[HOST].tamper = lambda query, reply: query.question.rtype == DNSKEY and setattr(reply, "answer", story.records)
    steps = ("A", "A B", "A", 31), ("B", "A! B", "A! B", 3), ("B", "B", "B", 3), ("A", "A", "A", 3)
    verdicts = []
    for serial, (zone_key, published, signing, days) in enumerate(steps, 1):
        story.records = key_set(published, signing)
        await world.serve("www A 192.0.2.1", serial=serial, signer=signer(zone_key))
        if serial == 1:
            await nursery.start(service.run)
        await trio.sleep(days * DAY)
        result = await service.engine.resolve(wire("www"), A)
        verdicts.append(result.secure and result.answer[-1].rtype == RRSIG)
    assert verdicts == [True, True, True, False]


def test_a_zone_cannot_have_both_kinds_of_anchor(tmp_path):
    with pytest.raises(SecondarydError, match=r"z\.test\. has anchors in both"):
        config_with(tmp_path, 'trust_anchors = ["anchor"]')
