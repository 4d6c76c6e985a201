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
