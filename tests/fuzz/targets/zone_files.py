"""Zone files and their encodings. What is read must be written in a form that reads the same."""

from itertools import islice

from secondaryd.content.masterfile.lint import lint
from secondaryd.content.masterfile.read import ZoneFile, read_records
from secondaryd.content.masterfile.write import to_line
from secondaryd.errors import SecondarydError
from secondaryd.wire.constants import SOA
from tests.content.masterfile.generated import BY_TYPE, Spellings
from tests.fuzz.base import Base, join
from tests.fuzz.samples import BODY, MANY_TYPES, ORIGIN, soa_line

COLLECT_ERRORS = 1
MOST_RECORDS = 100  # $GENERATE may make millions.
HEAD = "$TTL 1h\n" + soa_line()
DIRECTIVES = """$ORIGIN sub
$GENERATE 1-6/2 h${1,3,x} CNAME ${0,4,n}.$
$GENERATE 1-2 $ MX "1 m$"
$INCLUDE part other ; comment
w [AGE:3600] 60 A 192.0.2.1
\\066\\.é TXT "é" plain
"""


class Target(Base):
    async def prepare(self):
        texts = [BODY, DIRECTIVES, *("a " + entry for entry in MANY_TYPES.split("\n  ")[1:])]
        texts += [Spellings(1).record("a", rtype) for rtype in BY_TYPE]
        self.seeds = [join(COLLECT_ERRORS, (HEAD + text).encode(), b"@ A 192.0.2.1") for text in texts]
        self.seeds += [
            join(0, (HEAD + DIRECTIVES).replace("\n", "\r\n").encode(code)) for code in ("utf-16", "latin-1")
        ]

    async def feed(self, mode, pieces):
        for name, content in zip(("main", "part"), [*pieces, b""], strict=False):
            (self.folder / name).write_bytes(content)
        zone = ZoneFile(self.folder / "main", ORIGIN, collect_errors=bool(mode & COLLECT_ERRORS))
        try:
            records = list(islice(zone, MOST_RECORDS))
        except SecondarydError:
            return
        if any(record.rtype == SOA for record in records):
            lint(ORIGIN, records, 1.8e9)
        check_text_form(self.folder, records)


def check_text_form(folder, records):
    text = "".join(to_line(record) + "\n" for record in records)
    (folder / "again").write_text(text, "ascii")
    assert list(read_records(folder / "again")) == records, text
