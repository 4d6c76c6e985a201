"""`check` fails what `run` would refuse, `reload` fails for a broken file, and `run --zone` keeps to its own state."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from tests.cli.test_check import APEX, write
from tests.harness.ports import HOST, free_port
from tests.harness.servers import SECONDARYD, Secondaryd, Zone

SECONDARY = '[zones.example]\nprimaries = "127.0.0.1:9"\n'


def damage_the_store():
    Path("state").mkdir()
    Path("state/zones.mdb").write_bytes(b"not a store" * 1000)


def share_the_state_folder():
    Path("state").mkdir()
    Path("state/notes.txt").touch()


@pytest.mark.parametrize(
    ("server", "prepare", "words"),
    [
        ('state_dir = "config.toml/state"', None, "not a folder"),
        ('state_dir = "/proc/state"', None, "read-only"),
        ("", lambda: Path("state").symlink_to("absent/state"), "no such file"),
        ("", lambda: Path("state/lock").mkdir(parents=True), "in the way"),
        ("", damage_the_store, "is damaged"),
        ('listen_tls = []\nuser = "nobody"', share_the_state_folder, "server."),
        ('[http]\nlisten = "[fe80::1]:8053"', None, "http.listen: cannot listen on [fe80::1]:8053"),
    ],
)
def test_check_and_run_refuse_alike(cli, server, prepare, words):
    Path("config.toml").write_text(f'{SECONDARY}[server]\nlisten = "{HOST}:{free_port()}"\n{server}\n')
    if prepare:
        prepare()
    code, _, err = cli("check")
    assert code == 1 and words in err
    assert subprocess.run([*SECONDARYD, "run"], capture_output=True, timeout=20).returncode == 1


def test_check_fails_a_file_that_gives_nothing_to_do(cli):
    Path("config.toml").touch()
    code, _, err = cli("check")
    assert code == 1 and "nothing to do" in err


@pytest.mark.parametrize(("family", "host"), [(socket.AF_INET, HOST), (socket.AF_INET6, "::1")])
def test_a_port_that_another_server_holds_is_a_warning(cli, monkeypatch, family, host):
    monkeypatch.setattr("secondaryd.cli.host_check.SOCKET_TABLES", Path("/proc/net"))
    port = free_port()
    Path("config.toml").write_text(f'{SECONDARY}[server]\nlisten = "{host}@{port}"\n')
    assert cli("check", "--strict").code == 0
    with socket.create_server((host, port), family=family):
        code, _, err = cli("check")
    assert code == 0 and "another server listens" in err


def test_an_address_that_is_not_up_is_a_warning(cli):
    Path("config.toml").write_text(f'{SECONDARY}[server]\nlisten = "192.0.2.77:5300"\n')
    code, _, err = cli("check")
    assert code == 0 and "once this machine has the address" in err


def test_check_applies_a_zones_limits(cli):
    write(APEX + "$GENERATE 1-100 h$ A 192.0.2.1\n", 'max_size = "1K"')
    assert "max_size" in cli("check").err
    assert cli("check", "--zone", "example", "a.zone").code == 0
    assert "max_size" in cli("check", "--zone", "example", "a.zone", "-c", "config.toml").err
    assert "has no zone other." in cli("check", "--zone", "other", "a.zone", "-c", "config.toml").err


def test_check_and_reload_beside_a_running_daemon(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("secondaryd.cli.host_check.SOCKET_TABLES", Path("/proc/net"))
    file = tmp_path / "a.zone"
    file.write_text(APEX)
    with Secondaryd(tmp_path, [Zone("example.", file)]) as daemon:
        daemon.serving()
        code, _, err = cli("check")
        assert code == 0 and "another server" not in err
        file.write_text(APEX + "new A 192.0.2.2\n")
        assert "serial is still 1" in cli("check").err and cli("reload").code == 1
        file.write_text(APEX)

        good = daemon.config.read_text()
        Path("junk").write_text("junk\n")
        Path("other.ds").write_text(f"other. DS 1 13 2 {'ab' * 32}\n")
        added = '\n[zones.added]\nprimaries = "127.0.0.1:9"\n'
        for settings, words in [
            ('expire_signing_key = "junk"', "signing key"),
            ('verify_dnssec = true\ntrust_anchors = "junk"', "junk:1"),
            ('verify_dnssec = true\ntrust_anchors = "other.ds"', "no DS or DNSKEY record for added."),
            ('[remotes.r]\naddress = "::1"\ntls = true\ntls_ca = "junk"', "no certificate"),
        ]:
            daemon.config.write_text(good + added + settings)
            for command in "check", "reload":
                code, _, err = cli(command)
                assert code == 1 and words in err
        assert cli("status", "added").code == 3

        daemon.config.write_text(good)
        Path("copy.toml").write_text(good)
        assert cli("reload", "-c", "config.toml").code == 0
        assert "copy.toml was not read" in cli("reload", "-c", "copy.toml").err


@pytest.fixture
def started(monkeypatch):
    """The configurations with which `run` would have started the daemon."""
    configs = []
    monkeypatch.setattr("secondaryd.daemon.main.run", lambda load: configs.append(load()) or 0)
    return configs


def test_every_zone_option_is_followed(cli, started, tmp_path):
    Path("pyproject.toml").write_text('[project]\n[tool.setuptools.packages.find]\ninclude = ["secondaryd*"]\n')
    assert cli("run", "--zone", "a", "--zone", "b", "--primary", HOST) == (0, "", "")
    assert list(started[0].zones) == [b"\1a\0", b"\1b\0"] and started[0].server.state_dir == tmp_path / "state"


def test_a_zone_option_warns_that_other_commands_would_reach_the_installed_daemon(cli, started, tmp_path):
    Path("etc").mkdir()
    Path("etc/config.toml").write_text(SECONDARY)
    err = cli("run", "--zone", "a", "--primary", HOST).err
    assert err == f"other commands go by {tmp_path}/etc/config.toml, so give them --state-dir state\n"
    assert started[0].server.state_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("config.toml", SECONDARY),
        ("config.toml", "[broken"),
        ("ns1.toml", SECONDARY),
        ("ns1.toml", 'include = ["zones.d/*.toml"]\n[log]\n'),
    ],
)
def test_a_zone_option_stays_out_of_a_configurations_state(cli, started, tmp_path, name, text):
    Path(name).write_text(text)
    assert "--state-dir state-zone" in cli("run", "--zone", "a", "--primary", HOST).err
    os.symlink("state", "link")
    for folder in "state", "link":
        code, _, err = cli("run", "--zone", "a", "--primary", HOST, "--state-dir", folder)
        assert code == 1 and f"state folder of {name}" in err
    assert [config.server.state_dir for config in started] == [tmp_path / "state-zone"]
