from pathlib import Path

import pytest

from secondaryd.config.load import ConfigError, load
from tests.config.test_load import KEY, SECRET

ZONE = '[zones.a]\nprimaries = ["192.0.2.1"]\n'


def test_all_problems_come_at_once_in_the_order_of_the_file(problems):
    assert problems("""\
[zones."example.com"]
primarys = ["192.0.2.1"]
notify = [
    "192.0.2.1",  # ] "
    "hiden",
]
max_retry = 90s

[remotes.hidden]
address = "192.0.2.1"
[server]
workers = 0
""") == [
        'config.toml:2: zones."example.com": unknown setting "primarys"; did you mean "primaries"?',
        'config.toml:5: zones."example.com".notify: unknown remote "hiden"; did you mean "hidden"?',
        'config.toml:7: text, addresses and durations need quotes, as in "90s"',
        "config.toml:12: server.workers: 0 is out of range; use 1 to 256",
    ]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("[sever]", 1, 'did you mean "server"'),
        ("workers = 2", 1, "belongs under [server]"),
        ("[server]\nport = 53", 2, "part of the address"),
        ("[[server]]", 1, "single brackets"),
        ('[zones.a]\nmasters = ["192.0.2.1"]', 2, 'did you mean "primaries"'),
        ('[zones.example.co.uk]\nfile = "x"', 1, '[zones."example.co.uk"]'),
        ('[keys]\nsecret = "abcd"', 2, "[keys.NAME]"),
        ("[zones.a]", 1, 'give "primaries"'),
        (ZONE + 'file = "a.zone"', 3, "not both"),
        (ZONE + '[zones."A."]\nprimaries = ["::1"]', 3, 'this is "a" again'),
        ('[zones."a.b"]\nfile = "x"\n[zones."a.b"]\nfile = "x"', 3, '[zones."a.b"] is given twice'),
        (ZONE + 'primaries = ["::1"]', 3, "given twice"),
        ('[zones."a b"]\nprimaries = ["::1"]', 1, "not a domain name"),
        ('[zones.a]\nprimaries = ["ns1..example.com"]', 2, "not a remote, an IP address or a host name"),
        ('[zones.a]\nprimaries = ["192.0.2.1:99999"]', 2, "port must be"),
        ('[zones.a]\nprimaries = ["0.0.0.0"]', 2, "nothing can be sent"),
        (ZONE + 'caches = ["office"]', 3, "define it as [caches.office]"),
        ('[zones.a]\ntemplate = "t"', 2, 'unknown template "t"'),
        (ZONE + 'groups = { g = "t" }\n[templates.t]', 3, "without catalog = true"),
        ('[zones.a]\nfile = "a"\ncatalog = true', 3, "for its members"),
        ('[templates.t]\ntemplate = "t"', 2, "a template cannot have"),
        (ZONE + 'allow_transfer = ["key:xfer"]\n' + KEY, 3, 'did you mean "xfr"'),
        (ZONE + 'allow_transfer = ["xfr"]\n' + KEY, 3, 'write "key:xfr"'),
        (ZONE + 'allow_transfer = ["192.0.2.1/24"]', 3, 'did you mean "192.0.2.0/24"'),
        (ZONE + 'allow_transfer = [""]', 3, "rule is empty"),
        (ZONE + 'min_retry = "2h"', 3, 'above "max_retry"'),
        (ZONE + 'min_retry = "2 fortnights"', 3, "not a duration"),
        (ZONE + "min_retry = nan", 3, "out of range"),
        (ZONE + 'verify_zonemd = "requierd"', 3, 'did you mean "required"'),
        (ZONE + 'ixfr = "no"', 3, "true or false"),
        (ZONE + '[http]\nlisten = ["0.0.0.0:5300"]', 4, "clashes with 127.0.0.1:5300 in server.listen"),
        ('[server]\nlisten = ["::", "::1"]', 2, "clashes"),
        ('[server]\nlisten_tls = ["::1"]', 2, 'needs "tls_cert"'),
        ('[server]\nlisten_quic = ["::1"]', 2, 'needs "tls_cert"'),
        ('[remotes.a]\naddress = "::1"\ntls = true\nquic = true', 4, '"tls" and "quic" are both true'),
        ('[remotes.a]\naddress = "::1"\nquic = true\n[resolver]\nforward = { "." = "a" }', 5, "does not speak QUIC"),
        ("[server]\nexpire_opcode = 4", 2, "is NOTIFY"),
        ("[rate_limit]\nslip = 1", 1, '"responses_per_second" is missing'),
        ('[remotes.r]\naddress = "::1"\nsource = "127.0.0.1"', 3, "IPv4 and the other IPv6"),
        ('[remotes.r]\naddress = "::1"\ntls_name = "ns"', 3, "without tls = true"),
        ('[remotes.r]\naddress = "::1"\ntls = true\ntls_ca = "nowhere.pem"', 4, "there is no file"),
        ('[keys.k]\nalgorithm = "hmac-sha1"', 1, 'give "secret" or "secret_file"'),
        (KEY + KEY.replace("xfr", '"XFR."'), 3, "both the key xfr."),
        (
            '[resolver]\n[[resolver.expire_senders]]\nzones = "a"\naddresses = "::1"\n'
            '[[resolver.expire_senders]]\nzones = "a"\nkey = "k"',
            7,
            "unknown key",
        ),
        ('[server]\nstate_dir = "C:\\dns"', 2, "backslash"),
        ("[server]\nuser = \u201cdns\u201d", 2, "curly quotes"),
        ("[server]\nworkers\xa0= 1", 2, "U+00A0"),
        ("[server]\ncookies = True", 2, "in lower case"),
        ('[server]\nuser = "dns', 2, "closing quote"),
        ('[server]\nlisten = ["::1" "::2"]', 2, "lacks a comma"),
        ("```toml\n[server]", 1, "Markdown fence"),
        ("options {\n};", 1, "secondaryd import"),
        ('[server]\nnsid = "café"'.encode("latin-1"), 2, "not UTF-8"),
    ],
)
def test_one_mistake_gives_one_line(problems, text, line, words):
    (problem,) = problems(text)
    assert problem.startswith(f"config.toml:{line}: ") and words in problem


def test_a_bad_table_is_reported_once_however_many_use_it(problems):
    uses = '[remotes.r]\naddress = "::1"\nkey = "k"\n[zones.a]\nprimaries = ["r"]\nallow_transfer = ["key:k"]'
    assert len(problems('[keys.k]\nsecret = "?"\n' + uses)) == 1


def test_each_zone_with_the_same_mistake_is_named_up_to_a_limit(problems):
    lines = problems("".join(f'[zones."z{i}"]\nprimaries = ["nobody"]\n' for i in range(203)))
    assert lines[199].startswith("config.toml:400: zones.z199") and lines[200:] == ["and 3 more problems"]


@pytest.mark.parametrize(
    "text",
    [
        f"[keys.k]\nsecret = {SECRET}",
        f'[keys.k]\nsecret = "{SECRET}',
        f'[keys.k]\nsecret = "{SECRET[:-2]}"',
        f'[keys.k]\nsecret = ["{SECRET}"]',
        f'[keys.k]\nsecrte = "{SECRET}"',
        f"[keys.k]\nsecret =\n{SECRET}",
        f'[keys.k]\nsecret_file = "{SECRET}"',
        f'[keys.k]\nalgorithm = "{SECRET}"',
        f'[keys]\nk = "{SECRET}"',
        f'[remotes.r]\naddress = "::1"\nkey = "{SECRET}"',
        f'[remotes.r]\naddress = "::1"\nkey = "hmac-sha256:k:{SECRET}"',
        f'[server]\ncookie_secret = "{SECRET}"',
        ZONE + f'allow_transfer = ["key:{SECRET}"]',
    ],
)
def test_no_message_shows_a_secret(problems, text):
    assert SECRET[:12] not in "".join(problems(text))


def test_no_repr_shows_a_secret(loaded):
    config = loaded(f'[server]\ncookie_secret = "{b"sixteen-byte-key".hex()}"\n[keys.k]\nsecret = "cGxhaW50ZXh0"')
    assert config.server.cookie_secret == b"sixteen-byte-key"
    assert "sixteen" not in repr(config) and "plaintext" not in repr(config)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f'key "other" {{ algorithm hmac-sha256; secret "{SECRET}"; }};', 'holds the key "other"'),
        (f'key "k" {{ algorithm hmac-sha1; secret "{SECRET}"; }};', "its algorithm is hmac-sha1"),
        (f'key "k" {{\n algorithm hmac-sha256; secret "{SECRET}; }};', "line 2: a quote"),
        ("", "empty"),
    ],
)
def test_bad_key_files(problems, content, words):
    Path("k.key").write_text(content)
    (problem,) = problems('[keys.k]\nalgorithm = "hmac-sha256"\nsecret_file = "k.key"')
    assert problem.startswith("config.toml:3:") and words in problem and SECRET[:12] not in problem


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(ConfigError, match="cannot read the configuration: no such file"):
        load(tmp_path / "none.toml")
