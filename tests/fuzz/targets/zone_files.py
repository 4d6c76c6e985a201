"""Zone files. The scanner must agree with the parser, and what is read must read the same once written."""

from itertools import islice
from unittest import mock

from secondaryd.content.masterfile import parser, windows
from secondaryd.content.masterfile.lint import lint
from secondaryd.content.masterfile.read import ZoneFile, read_records
from secondaryd.content.masterfile.write import to_line
from secondaryd.errors import SecondarydError
from secondaryd.wire.constants import SOA
from tests.content.masterfile.generated import BY_TYPE, Spellings
from tests.content.masterfile.test_scanner import ORDINARY
from tests.fuzz.base import Base, join
from tests.fuzz.samples import BODY, MANY_TYPES, ORIGIN, reads_back, soa_line

COLLECT_ERRORS, COMPARE_SCANNER = 1, 2
MOST_RECORDS = 100  # $GENERATE may make millions.
HEAD = "$TTL 1h\n" + soa_line()
DIRECTIVES = """$ORIGIN sub
$GENERATE 1-6/2 h${1,3,x} CNAME ${0,4,n}.$
$GENERATE 1-2 $ MX "1 m$"
$INCLUDE part other ; comment
w [AGE:3600] 60 A 192.0.2.1
\\066\\.é TXT "é" plain
"""
FROM_WINDOWS = '\\303\\251 TXT ( "a\\011" )\n@ 0 WINS L2 C900 ( 192.0.2.1 )\né [AGE:1] A 192.0.2.1\n'


class Target(Base):
    reads = "content/masterfile/[!_]* textfile"

    async def prepare(self):
        texts = [BODY, DIRECTIVES, *("a " + entry for entry in MANY_TYPES.split("\n  ")[1:])]
        texts += [Spellings(1).record("a", rtype) for rtype in BY_TYPE]
        self.seeds = [join(COLLECT_ERRORS, (HEAD + text).encode(), b"@ A 192.0.2.1") for text in texts]
        self.seeds += [join(COMPARE_SCANNER, (HEAD + text).encode()) for text in (BODY, MANY_TYPES, ORDINARY)]
        self.seeds.append(join(COLLECT_ERRORS, f"{windows.HEADING}\n{HEAD}{FROM_WINDOWS}".encode()))
        self.seeds += [
            join(0, (HEAD + DIRECTIVES).replace("\n", "\r\n").encode(code)) for code in ("utf-16", "latin-1")
        ]

    def feed(self, mode, pieces):
        for name, content in zip(("main", "part"), [*pieces, b""], strict=False):
            (self.folder / name).write_bytes(content)
        if mode & COMPARE_SCANNER:
            assert _outcome(self.folder / "main", scans=True) == _outcome(self.folder / "main", scans=False)
            return
        zone = ZoneFile(self.folder / "main", ORIGIN, collect_errors=bool(mode & COLLECT_ERRORS))
        try:
            records = list(islice(zone, MOST_RECORDS))
        except SecondarydError:
            return
        assert all(map(reads_back, records))
        if any(record.rtype == SOA for record in records):
            lint(ORIGIN, records, 1.8e9)
        check_text_form(self.folder, records)


def _outcome(path, *, scans):
    """The records with their lines, and the messages. How far a long file has been read depends on the batches."""
    zone = ZoneFile(path, ORIGIN, collect_errors=True)
    found = []
    try:
        with mock.patch.object(parser, "COMPILED", scans):
            found += [(zone.line, record) for record in islice(zone, MOST_RECORDS)]
    except SecondarydError as error:
        return str(error)
    return found, len(found) < MOST_RECORDS and [str(message) for message in zone.errors + zone.warnings]


def check_text_form(folder, records):
    text = "".join(to_line(record) + "\n" for record in records)
    (folder / "again").write_text(text, "ascii")
    assert list(read_records(folder / "again")) == records, text
