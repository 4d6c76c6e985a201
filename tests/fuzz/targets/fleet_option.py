"""The option in which one secondaryd tells another its digest and its word."""

from secondaryd.wire.fleet import MAX_OPTION, FleetOption, Word
from tests.fuzz.base import Base, join

WORD = Word(1_800_000_000_000, True, False, 7, 0x123456789ABCDE, 9, "ns1.example")


class Target(Base):
    reads = "wire/fleet"

    async def prepare(self):
        options = FleetOption(5), FleetOption(5, WORD), FleetOption(None, WORD._replace(is_rollback=False, author="x"))
        self.seeds = [join(0, option.to_wire()) for option in options] + [join(0, b"\x09\2ab", options[1].to_wire())]

    def feed(self, mode, pieces):
        data = b"".join(pieces)
        option = FleetOption.from_wire(data)
        if option.fault:
            assert option.fault.isprintable() and option.digest is option.word is None
            return
        assert len(data) <= MAX_OPTION and FleetOption.from_wire(option.to_wire()) == option
        assert option.word is None or (option.word.author.isprintable() and not option.word.is_after(option.word))
