"""What `graph` makes of another daemon's reply."""

import io

import pytest

from secondaryd.cli.graph import sources
from secondaryd.errors import SecondarydError


@pytest.mark.parametrize("reply", [b"<html>", b'{"x":' + b"[" * 100_000], ids=["html", "deeply nested"])
def test_a_reply_that_is_no_status_gets_a_message(monkeypatch, reply):
    monkeypatch.setattr(sources, "urlopen", lambda url, timeout: io.BytesIO(reply))
    with pytest.raises(SecondarydError, match="not secondaryd's HTTP listener"):
        sources.read_source("http://127.0.0.1:8053", b"\7example\0")


def test_a_catalogs_caches_are_drawn_for_its_members_and_not_for_itself(tmp_path):
    settings = 'primaries = "192.0.2.1"\ncaches = ["near"]\n'
    config = tmp_path / "config.toml"
    config.write_text(
        f'[caches.near]\naddress = "192.0.2.9"\n[zones.a]\n{settings}[zones.b]\ncatalog = true\n{settings}'
    )
    plain, catalog = (sources.read_source(str(config), zone).zone for zone in (b"\1a\0", b"\1b\0"))
    assert ([cache.name for cache in plain.caches], catalog.caches) == (["near"], [])
