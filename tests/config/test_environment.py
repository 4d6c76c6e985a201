"""Values that are written { env = "NAME" }."""

import base64

import pytest

from secondaryd.cli.locate import state_dir_of
from secondaryd.config.load import load_available
from secondaryd.errors import SecondarydError
from tests.config.test_load import SECRET


@pytest.fixture
def given(monkeypatch):
    def set_all(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_all


def test_a_variable_stands_wherever_a_value_may(loaded, given, tmp_path):
    (tmp_path / "more.toml").write_text('[remotes.up]\naddress = { env = "UP" }\ntls = { env = "YES" }\n')
    given(MORE="more.toml", UP="192.0.2.1", YES="true", SECRET=SECRET + "\n", TWO="2", AT="127.0.0.2:5300", T="t")
    config = loaded("""
        include = [{ env = "MORE" }]
        server = { workers = { env = "TWO" }, listen = ["127.0.0.1", { env = "AT" }] }
        keys.k.secret = { env = "SECRET" }
        caches.c = { protocol = "command", command = ["/bin/true", { env = "AT" }] }
        templates.t.ixfr = false
        zones.a = { primaries = { env = "UP" }, catalog = true, groups = { g = { env = "T" } } }
    """)
    assert (config.server.workers, str(config.server.listen[1])) == (2, "127.0.0.2:5300")
    assert config.keys["k"].secret == base64.b64decode(SECRET)
    assert config.secret_files == ()
    assert str(config.remotes["up"].address) == "192.0.2.1:853"
    assert config.caches["c"].command == ("/bin/true", "127.0.0.2:5300")
    [zone] = config.zones.values()
    assert (zone.primaries[0].name, zone.groups["g"].ixfr) == ("192.0.2.1", False)


def test_in_a_table_env_is_a_key_like_any_other(loaded, given):
    given(t="elsewhere")
    config = loaded("""
        templates.t.ixfr = false
        remotes.env.address = "192.0.2.1"
        zones.env = { primaries = "env", catalog = true, groups = { env = "t" } }
        resolver = { listen = "127.0.0.1:5301", forward = { env = "192.0.2.2" } }
    """)
    assert list(config.zones[b"\3env\0"].groups) == ["env"]
    assert list(config.resolver.forward) == [b"\3env\0"]


@pytest.mark.parametrize(
    ("text", "value", "words"),
    [
        ('server.identity = { env = "X" }', None, "server.identity: the environment variable X is not set"),
        ('include = { env = "X" }', None, "include: the environment variable X is not set"),
        ('server.identity = { env = "X" }', " ", "the environment variable X is empty"),
        ('server.workers = { env = "X" }', "4711", "variable X: $X is out of range; use 1 to 256"),
        ('keys.k.secret = { env = "X" }', "hunter2!", "variable X: the secret is not base64"),
        ('zones.a.primaries = [{ env = "X" }]', "hunter2", 'variable X: unknown remote "$X"'),
        ('server.listen = [{ env = "X" }]', "::1@hunter2", "variable X: its value should be: address"),
        ('server.identity = { env = "X", or = "hunter2" }', "x", 'write { env = "NAME" }'),
        ('keys.k.secret = { env = "hunter2=" }', None, 'write { env = "NAME" }'),
    ],
)
def test_a_problem_names_the_variable_and_never_its_value(problems, monkeypatch, text, value, words):
    monkeypatch.setenv("X", value) if value else monkeypatch.delenv("X", raising=False)
    [line] = problems(text)
    assert line.startswith("config.toml:1: ")
    assert words in line
    assert "hunter2" not in line


def test_commands_that_ask_servers_do_without_what_is_not_set(tmp_path):
    (tmp_path / "c.toml").write_text("""
        include = { env = "NO_FILE" }
        keys.k.secret = { env = "NO_SECRET" }
        remotes.up = { address = "192.0.2.1", key = "k", tls = true }
        zones.a.primaries = ["up"]
    """)
    config, unset = load_available(tmp_path / "c.toml")
    [primary] = config.zones[b"\1a\0"].primaries
    assert (unset, primary.tls, primary.key) == (["NO_FILE", "NO_SECRET"], True, None)


@pytest.mark.parametrize(
    "text",
    [
        '[server]\nstate_dir = { env = "X" }',
        '[server]\nstate_dir.env = "X"',
        '[server.state_dir]\nenv = "X"',
        'include = [\n  { env = "X" },\n]',
    ],
)
def test_commands_find_the_state_where_the_daemon_does(loaded, given, tmp_path, text):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(SecondarydError, match="variable X is not set; set it, or give --state-dir"):
        state_dir_of(tmp_path / "config.toml")
    (tmp_path / "included").write_text('server.state_dir = "kept"')
    given(X="included" if "include" in text else "kept")
    assert state_dir_of(tmp_path / "config.toml") == loaded(text).server.state_dir == tmp_path / "kept"
