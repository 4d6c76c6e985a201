from pathlib import Path
from types import SimpleNamespace

import pytest

from secondaryd.config.load import load_text
from secondaryd.config.setting import Affects
from secondaryd.config.zones import Zone
from secondaryd.daemon.own_resolver import OwnResolverFlusher
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Expire, Scope
from secondaryd.wire.text import name_from_text
from secondaryd.zones.events import SettingsApplied

ORIGIN = name_from_text("sub.example.com")
CONFIG = '[server]\nlisten = "127.0.0.1:5300"\n[resolver]\nstub = { "example.com" = "127.0.0.1:5300" }'


@pytest.mark.parametrize(
    ("before", "has_version", "is_flushed"), [(None, True, True), (None, False, False), (Zone(), True, False)]
)
def test_a_zone_that_returns_with_its_old_data_is_flushed(before, has_version, is_flushed):
    sent = []
    flusher = OwnResolverFlusher(lambda: SimpleNamespace(expire_soon=sent.extend), ())
    flusher.reconfigure(load_text(CONFIG, Path("config.toml")))
    zone = SimpleNamespace(header=object() if has_version else None)
    flusher.after_commit(zone, SettingsApplied(ORIGIN, Zone(), before, Affects.LATER_USE))
    assert sent == ([Expire(ORIGIN, SOA, Scope.SUBTREE)] if is_flushed else [])
