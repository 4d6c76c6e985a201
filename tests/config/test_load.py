import base64
import codecs
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from secondaryd.config.load import ConfigError, without_file
from secondaryd.net.address import Endpoint
from secondaryd.wire.text import name_from_text as wire
from tests.harness.needs import find, needs

SECRET = "q83vEjRWeJCrze8SNFZ4kKvN7xI0VniQq83vEjRWeJA="
KEY = f'[keys.xfr]\nsecret = "{SECRET}"\n'
WHOLE = f"""# Café
[server]
listen = ["127.0.0.1:5353", "[::1]"]
{KEY}
[remotes.hidden]
address = "192.0.2.1"
key = "XFR."

[zones."example.com"]
primaries = ["hidden", "192.0.2.2@5300"]
allow_transfer = ["192.0.2.0/24 key:xfr", "::1"]
"""


def test_references_are_resolved_and_paths_are_absolute(loaded, tmp_path):
    config = loaded(WHOLE)
    zone = config.zones[wire("example.com")]
    assert config.server.listen == (Endpoint("127.0.0.1", 5353), Endpoint("::1", 53))
    assert config.server.state_dir == tmp_path / "state"
    assert [remote.address for remote in zone.primaries] == [("192.0.2.1", 53), ("192.0.2.2", 5300)]
    assert zone.primaries[0].key.secret == base64.b64decode(SECRET)
    assert zone.allow_transfer.allows("192.0.2.7", wire("xfr"))
    assert not zone.allow_transfer.allows("192.0.2.7", None)
    assert pickle.loads(pickle.dumps(config)) == config


def test_defaults_are_closed(loaded):
    config = loaded('[zones.a]\nprimaries = "192.0.2.1"')
    zone = config.zones[wire("a")]
    assert config.server.listen == (Endpoint("127.0.0.1", 5300),)
    assert not zone.allow_transfer.allows("127.0.0.1") and zone.notify == ()
    assert config.resolver is config.http is config.rate_limit is None


def test_without_zones_it_listens_only_if_told_to(loaded):
    assert loaded("").server.listen == loaded("[server]\nworkers = 2").server.listen == ()
    assert loaded('[server]\nlisten = "127.0.0.1:5300"').server.listen == (("127.0.0.1", 5300),)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + WHOLE.encode(),
        WHOLE.encode("utf-16"),
        codecs.BOM_UTF16_BE + WHOLE.encode("utf-16-be"),
        WHOLE.encode("utf-16-le"),
        WHOLE.encode("utf-32"),
        WHOLE.encode("latin-1"),
        WHOLE.replace("\n", "\r\n").encode() + b"\x1a",
        WHOLE.replace("\n", "\r").encode(),
        WHOLE.rstrip().encode(),
        WHOLE.replace("[remotes", "\ufeff[remotes").encode(),
    ],
    ids=range(10),
)
def test_however_it_is_saved_it_means_the_same(loaded, saved):
    assert loaded(saved) == loaded(WHOLE)


@pytest.mark.parametrize("name", ["bücher.example", "BÜCHER.Example.", "xn--bcher-kva.example", "bu\u0308cher.example"])
def test_zone_names_in_any_spelling(loaded, name):
    assert list(loaded(f'[zones."{name}"]\nprimaries = ["::1"]').zones) == [b"\x0dxn--bcher-kva\x07example\0"]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ('"90"', 90), ('"90s"', 90), ('"1h30m"', 5400), ('"1H 30M"', 5400), ('"250ms"', 0.25), ("1.5", 1.5)],
)
def test_durations(loaded, text, seconds):
    assert loaded(f"[limits]\ntransfer_time = {text}").limits.transfer_time == seconds


@pytest.mark.parametrize("text", ["1610612736", '"1.5G"', '"1536 MiB"', '"1536mb"'])
def test_sizes(loaded, text):
    assert loaded(f"[limits]\nstore_size = {text}").limits.store_size == 3 << 29


def test_tls_changes_a_remotes_default_port(loaded):
    remotes = loaded('[remotes]\na = { address = "::1", tls = true }\nb = { address = "::1@53", tls = true }').remotes
    assert [remote.address.port for remote in remotes.values()] == [853, 53]


def test_a_zone_overrides_its_template_and_a_group_overrides_its_catalog(loaded):
    zone = loaded("""
        [templates.base]
        primaries = ["192.0.2.1"]
        notify = ["192.0.2.2"]
        ixfr = false
        [templates.big]
        max_size = "1T"
        [zones."catalog.invalid"]
        template = "base"
        notify = []
        catalog = true
        groups = { large = "big" }
    """).zones[wire("catalog.invalid")]
    assert (len(zone.primaries), zone.notify, zone.ixfr, zone.max_size) == (1, (), False, 16 << 30)
    member = zone.groups["large"]
    assert (member.primaries, member.max_size, member.catalog, member.groups) == (zone.primaries, 1 << 40, False, {})


def test_equal_settings_are_kept_once(loaded):
    text = "".join(f'[zones."z{i}"]\nprimaries = ["192.0.2.1"]\nixfr = {str(i > 0).lower()}\n' for i in range(3))
    first, second, third = loaded(text).zones.values()
    assert second is third and first != second and first.primaries is second.primaries


def test_a_key_file_from_tsig_keygen_gives_the_algorithm(loaded):
    needs("tsig-keygen")
    text = subprocess.check_output([find("tsig-keygen"), "-a", "hmac-sha512", "xfr"], text=True)
    Path("xfr.key").write_text("# a comment\n" + text, "utf-16")
    key = loaded('[keys.xfr]\nsecret_file = "xfr.key"').keys["xfr"]
    assert (key.algorithm, key.secret) == ("hmac-sha512", base64.b64decode(text.split('"')[3]))


def test_a_key_file_of_bare_base64(loaded):
    Path("xfr.key").write_text(f"{SECRET[:20]}\r\n{SECRET[20:]}\r\n")
    assert loaded('[keys.xfr]\nsecret_file = "xfr.key"').keys == loaded(KEY).keys


def test_a_missing_zone_file_does_not_stop_the_other_zones(loaded, problems):
    text = '[zones.a]\nfile = "a.zoen"'
    Path("a.zone").touch()
    assert loaded(text).zones[wire("a")].file.name == "a.zoen"
    assert 'did you mean "a.zone"?' in problems(text, needs_zone_files=True)[0]


def test_one_zone_without_a_file():
    config = without_file(["Example.com"], ["192.0.2.1"], [], Path("here"))
    assert config.zones[wire("example.com")].primaries[0].address == ("192.0.2.1", 53)
    assert config.server.state_dir == Path.cwd() / "here"
    with pytest.raises(ConfigError) as caught:
        without_file(["a..b"], ["192.0.2.300"], ["::1@0"], Path("here"))
    assert [line.split(":")[0] for line in str(caught.value).splitlines()] == ["--listen", "--zone", "--primary"]


def test_loading_a_plain_file_imports_nothing_heavy(loaded):
    loaded(WHOLE)
    script = (
        "import sys, pathlib; from secondaryd.config.load import load; load(pathlib.Path('config.toml'));"
        "print(sorted({'dns', 'cryptography', 'ssl', 'trio', 'click', 'difflib'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_peers_inherit_the_source_of_their_family(loaded, problems):
    config = loaded("""
        server.source = ["192.0.2.10", "2001:db8::10"]
        remotes.plain.address = "2001:db8::1"
        remotes.own = { address = "192.0.2.1", source = "192.0.2.11" }
        caches.it.address = "192.0.2.2"
        zones.example.primaries = ["plain", "own", "192.0.2.3", "fe80::1%eth0"]""")
    sources = [primary.source for primary in config.zones[b"\7example\0"].primaries]
    assert sources == ["2001:db8::10", "192.0.2.11", "192.0.2.10", None]
    assert config.caches["it"].source == "192.0.2.10"
    assert "at most one IPv4 address" in problems('server.source = ["192.0.2.10", "192.0.2.11"]')[0]
