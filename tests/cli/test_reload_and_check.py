"""`check` says beforehand what `reload` will say of each file."""

import hashlib

import trio

from secondaryd.store.fingerprints import store_fingerprint
from tests.harness.client import ask
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.store.stores import open_store, wire

APEX = "$TTL 60\n@ SOA ns.invalid. h.invalid. {} 3600 600 86400 60\n@ NS ns.invalid.\n"
HOSTS = "".join(f'h{number} TXT "{"x" * 99}"\n' for number in range(20))
LONG_STRINGS = f"{'x' * 250} " * 250
CROWD = "".join(f"h0 TXT {number} {LONG_STRINGS}\n" for number in range(20))
MEMBERS = 'version TXT "2"\na.zones PTR a.test.\nb.zones PTR b.test.\n'
CONFIG = f"""
[server]
listen = ["{HOST}:{{}}"]
[zones.plain]
file = "plain"
max_shrink = 50
[zones.catalog]
file = "catalog"
primaries = ["{HOST}:9"]
catalog = true
max_members = 2
[zones.seeded]
primaries = ["{HOST}:9"]
seed_file = "seed"
"""
# Each is a file, the text to replace in it, its replacement, and the cause that both commands must give.
FAULTS = [
    ("catalog", 'TXT "2"', 'TXT "3"', "catalog: the catalog is broken"),
    ("catalog", "PTR b.test.", "PTR a.test.", "is listed twice"),
    ("catalog", "b.zones", "c.zones PTR c.test.\nb.zones", "max_members (2)"),
    ("config.toml", "max_members = 2", "max_members = 1", "max_members (1)"),
    ("config.toml", "max_shrink = 50", 'max_size = "1K"', "max_size"),
    ("config.toml", "max_shrink = 50", f'catalog = true\nprimaries = ["{HOST}:9"]', "plain: the catalog is broken"),
    ("config.toml", "[zones.plain]", 'tls_cert = "plain"\ntls_key = "plain"\n[zones.plain]', "no certificate"),
    ("seed", "@ NS", "@ SN", "seed:3: unknown record type"),
    ("plain", "h0 TXT", "h0 TXTT", "plain:4: unknown record type"),
    ("plain", HOSTS, HOSTS + CROWD, "more than 1 MiB of records at h0.plain."),
    ("plain", HOSTS, "", "it would lose 20 of 22 records"),
]


def test_they_agree(cli, tmp_path):
    port = free_port()
    with_serial_1 = {"plain": APEX.format(1) + HOSTS, "catalog": APEX.format(1) + MEMBERS, "seed": APEX.format(1)}
    files = with_serial_1 | {"config.toml": CONFIG.format(port)}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with Configured(tmp_path, files["config.toml"], port) as daemon:
        daemon.until(lambda: "zone seeded" in daemon.log() and "catalog applied" in daemon.log())
        assert cli("reload").code == 0
        for name, old, new, cause in FAULTS:
            (tmp_path / name).write_text(files[name].replace(old, new).replace(" 1 3600", " 2 3600"))
            for command in "check", "reload", "reload":
                result = cli(command)
                assert (result.code, cause in result.err) == (1, True), (command, cause, result)
            (tmp_path / name).write_text(files[name])
            assert (cli("reload").code, cli("check").code) == (0, 0), cause
        assert {zone["name"] for zone in daemon.status()["zones"]} >= {"a.test.", "b.test."}


def test_a_file_that_an_earlier_release_misread_is_only_a_warning_until_its_serial_is_raised(cli, tmp_path):
    port = free_port()
    file = tmp_path / "zone"
    text = "@ 60 SOA ns.invalid. h.invalid. 1 3600 600 86400 3600\n@ NS ns.invalid.\n"
    file.write_text(text)
    daemon = Configured(tmp_path, f'server.listen = "{HOST}:{port}"\nzones.old.file = "zone"', port)
    with daemon:
        daemon.until(lambda: "zone loaded" in daemon.log())
    text = ";  Database file old.dns for old zone.\n" + text
    file.write_text(text)
    assert cli("check").code == 1

    async def store_as_read_from_that_file():
        store = open_store(tmp_path / "state")
        digest = hashlib.sha256(file.read_bytes()).digest()
        await store.write(lambda txn: store_fingerprint(txn, wire("old."), txn.header(wire("old.")).version, digest))
        store.database.close()

    trio.run(store_as_read_from_that_file)
    checked = cli("check")
    assert (checked.code, "raise its serial" in checked.err) == (0, True)
    with daemon:
        daemon.until(lambda: daemon.log().count("info ready") == 2)
        assert cli("reload").code == 0
        assert ask(port, "old.", "NS").answer[0].ttl == 60
        file.write_text(text.replace(" 1 3600", " 2 3600"))
        assert cli("reload").code == 0
        daemon.until(lambda: ask(port, "old.", "NS").answer[0].ttl == 3600)
