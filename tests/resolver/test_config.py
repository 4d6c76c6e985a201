from pathlib import Path

import pytest

from secondaryd.config.load import load_text
from secondaryd.errors import SecondarydError
from secondaryd.net.tls import read_pem
from secondaryd.resolver.config import resolver_config
from tests.net.certificates import Authority
from tests.resolver.rig import ZONE, config_text

SENDER = f'[[resolver.expire_senders]]\nzones = ["{ZONE}"]\n'
SHARING = '[resolver.sharing]\npeers = ["192.0.2.1"]\nkey = "share"\n'


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (SENDER, "give at least one of"),
        (SENDER + "dnssec = false", "give at least one of"),
        ('[[resolver.expire_senders]]\nzones = []\nkey = "spare"', '"zones" is empty'),
        (SENDER + 'client_name = "a"', 'needs "tls_client_ca"'),
        (SENDER + "dnssec = true", 'needs "trust_anchors"'),
        (f'{SENDER}key = "share"\n{SHARING}', "an EXPIRE sender has this key too"),
        (f'{SHARING}[remotes.up]\naddress = "192.0.2.2"\nkey = "share"', r"\[remotes.up\] has this key too"),
        ('listen_https = ["127.0.0.1"]', '"listen_https" needs "tls_cert"'),
        ('min_ttl = "1h"\nmax_ttl = "1m"', '"min_ttl" is above'),
        (f'forward = {{ "{ZONE}" = ["192.0.2.1"] }}', "in both"),
        ('forward = { "." = [] }', "has no server"),
        ('forward = { "." = ["127.0.0.1:5301"] }', "this resolver itself"),
        ('trust_anchors = ["junk"]', "junk"),
        ('root_hints = "junk"', "junk"),
        ('listen_tls = ["127.0.0.1"]\ntls_cert = "junk"\ntls_key = "junk"', "junk holds no certificate"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(tmp_path, settings, complaint):
    (tmp_path / "junk").write_text("not what it should be")
    with pytest.raises(SecondarydError, match=complaint):
        resolver_config(load_text(config_text(settings), tmp_path / "config.toml"))


def test_a_key_that_only_root_could_read_survives_a_reload(tmp_path, monkeypatch):
    cert, key = Authority(tmp_path).issue("resolver.test")
    settings = f'listen_tls = ["127.0.0.1"]\ntls_cert = "{cert}"\ntls_key = "{key}"'
    config = load_text(config_text(settings), tmp_path / "config.toml")
    before = resolver_config(config)

    def denied(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", denied)
    assert resolver_config(config).identity == before.identity
    with pytest.raises(SecondarydError, match="permission denied"):
        read_pem(tmp_path / "never-read.pem")
