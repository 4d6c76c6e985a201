"""The configuration, TSIG and DNSSEC key files, trust anchors, root hints, local data and tokens."""

from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from secondaryd.config import environment
from secondaryd.config.advice import warnings
from secondaryd.config.keys import read_key_file
from secondaryd.config.load import load, load_available
from secondaryd.control.tokens import read_tokens
from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.keyfile import read_key
from secondaryd.resolver.local.data import LocalData
from secondaryd.resolver.local.files import read_local
from secondaryd.resolver.rootfiles import read_anchors, read_hints
from secondaryd.resolver.routes import RouteTable
from secondaryd.resolver.settings import Settings
from tests.fuzz.base import Base, join

GUIDES = Path(__file__).parents[2] / "guides" / "configs"
SECRET = "A" * 43 + "="
TABLES = [
    '[server]\nlisten = ["127.0.0.1@53", "[::1]:53"]\nworkers = 2\nproxy_from = "192.0.2.0/24"\nnsid = "a"\n'
    'identity = "a"\nversion = "b"\nallow_query = ["::1"]',
    f'[keys.k]\nsecret = "{SECRET}"\n[remotes.r]\naddress = "::1"\nkey = "k"\n[zones."É.example"]\nprimaries = "r"',
    '[templates.t]\nmax_size = "1.5G"\nmax_retry = "1h30m"\n[zones.c]\nprimaries = ["::1"]\ncatalog = true\n'
    'groups = { g = "t" }\nallow_transfer = ["192.0.2.0/24 tls:a", "any"]',
    '[caches.c]\naddress = "part"\nprotocol = "unbound"\n[zones.z]\nfile = "part"\ncaches = ["c"]\n[http]\n[log]',
    '[resolver]\nstub = { "a" = ["::1"] }\n[[resolver.expire_senders]]\nzones = ["a"]\naddresses = ["::1"]',
    '[keys.k]\nsecret_file = "part"\n[limits]\ntcp_idle = 1.5\n[rate_limit]\nresponses_per_second = 5',
    '[zones.c]\nprimaries = "::1"\ncatalog = true\nallow_members = ["a", "b.c"]\nnotify_ns = true\n'
    'min_expire = "1d"\nforward_updates = ["::1"]',
    '[dnstap]\nfile = "a"\nmax_file_size = "2M"\nqueries = false\n[http]\nzone_query_metrics = true',
    '[dnstap]\nsocket = "a"\nresponses = false\n[limits]\nadded_zones = 5\nupdates_per_primary = 2',
    '[keys.k]\nsecret = { env = "SECRET" }\n[server]\nlisten = { env = "LISTEN" }\n[http]\ntoken_file = "part"',
    '[xdp]\ninterfaces = ["eth0"]\n[zones.z]\nprimaries = ["ns.example:53"]\nnotify = ["::1"]',
    '[templates.t]\nallow_query = ["any"]\n[zones.z]\ntemplate = "t"\nprimaries = "::1"\nmax_shrink = 50\n'
    'seed_file = "part"\n[server]\nkeep_removed = "1d"',
]
KEY_FILE = f'key "k" {{ algorithm hmac-sha256; /* a */ secret "{SECRET}"; }}; # b\n'.encode()


def _key_file(path):
    with suppress(ValueError):
        read_key_file(path, b"\1k\0")


def _local_data(zone_files, hosts_files):
    settings = Settings(local_records=read_local(zone_files, hosts_files))
    data = LocalData(settings, RouteTable(settings))
    for record in settings.local_records[:20]:
        assert data.find(record.owner, 1, 0) or record.rtype != 1


READERS = [
    lambda path: list(warnings(load(path))),
    _key_file,
    read_key,
    read_anchors,
    read_hints,
    lambda path: _local_data([path], []),
    lambda path: _local_data([], [path]),
    read_tokens,
    load_available,
]


class Target(Base):
    reads = "config/[!_]* control/tokens fanout/drivers/keyfile resolver/rootfiles resolver/local/files"
    mutations = 120

    async def prepare(self):
        self.patch(environment, "os", SimpleNamespace(environ={"SECRET": SECRET, "LISTEN": "::1", "EMPTY": ""}))
        self.seeds = [join(0, table.encode(), KEY_FILE) for table in TABLES] + [join(0, TABLES[1].encode("utf-16"))]
        private = f"Private-key-format: v1.3\nAlgorithm: 15 (ED25519)\nPrivateKey: {SECRET}\n"
        self.seeds += [
            join(0, b'include = ["par*", "main"]\n' + TABLES[0].encode(), TABLES[1].encode()),
            join(1, KEY_FILE),
            join(5, b"$ORIGIN a.\n@ 5 SOA a b 1 1 1 1 1\n* A 192.0.2.1\nc CNAME d"),
            join(6, b"192.0.2.1 a.b c # d\nfe80::1%lo e"),
            join(2, private.encode(), b"", f"a. IN DNSKEY 257 3 15 {SECRET}".encode()),
            join(3, f"a. DS 1 13 2 {'ab' * 32}\na. 60 IN DNSKEY 257 3 15 {SECRET}".encode()),
            join(4, b". 60 NS a.\na. A 192.0.2.1\na. AAAA 2001:db8::1"),
            *(join(mode, path.read_bytes(), KEY_FILE) for path in sorted(GUIDES.glob("*.toml")) for mode in (0, 8)),
            join(7, b"# old\ntoken\n\n other \n"),
        ]

    def feed(self, mode, pieces):
        for name, content in zip(("main", "part", "main.key"), [*pieces, b"", b""], strict=False):
            (self.folder / name).write_bytes(content)
        with suppress(SecondarydError):
            READERS[mode % len(READERS)](self.folder / "main")
