"""The configurations of BIND, NSD and Knot DNS. What is made of one must be TOML that we can read."""

import tomllib
from contextlib import suppress
from pathlib import Path

from secondaryd.config.load import load_text
from secondaryd.errors import SecondarydError
from secondaryd.migrate.convert import convert
from tests.fuzz.base import Base, join
from tests.fuzz.targets.settings import GUIDES, KEY_FILE

SAMPLES = Path(__file__).parents[2] / "migrate" / "samples"
SERVERS = "bind", "nsd", "knot", None
VIEWS = b"""acl a { !192.0.2.1; 192.0.2.0/24; key k; }; primaries p port 54 { 192.0.2.1 key k; };
include "part";
view v { match-clients { a; }; zone z { type secondary; primaries { p; }; allow-query { !{ !a; any; }; }; }; };
view w { zone z { in-view v; }; };
"""


class Target(Base):
    reads = "migrate/[!_]* config/braces"
    mutations = 80

    async def prepare(self):
        for mode, server in enumerate(SERVERS[:3]):
            paths = sorted((SAMPLES / server).rglob("*.conf"), key=lambda path: path.stem not in ("named", server))
            texts = [path.read_bytes() for path in paths]
            self.seeds += [join(mode, b"\n".join(texts)), join(3, texts[0])]
        for path in sorted(GUIDES.glob("*.conf")):
            self.seeds.append(join(3, path.read_bytes()))
        self.seeds += [join(0, b'include "part";', KEY_FILE), join(0, VIEWS, KEY_FILE)]

    def feed(self, mode, pieces):
        for name, content in zip(("main", "part"), [*pieces, b""], strict=False):
            (self.folder / name).write_bytes(content)
        with suppress(SecondarydError):
            text = convert(self.folder / "main", SERVERS[mode & 3]).to_toml().encode(errors="replace").decode()
            tomllib.loads(text)
            load_text(text, self.folder / "main")
