import os
import pty
import subprocess
import sys
import threading
from contextlib import suppress

import pytest
import trio

from secondaryd.cli.group import command_names
from secondaryd.errors import SecondarydError
from secondaryd.status import Reloaded, Restarted, VersionInfo
from secondaryd.wire.record import Record
from tests.control.fakes import FakeControls, busy_status, control_socket, zone
from tests.harness.servers import SECONDARYD

ZONE = b"\1a\7example\0"
RECORD = Record(ZONE, 1, 60, b"\xc0\0\2\1")


@pytest.fixture
def controls(tmp_path):
    (tmp_path / "config.toml").write_text('[server]\nstate_dir = "kept"\n')
    with control_socket(tmp_path / "kept", FakeControls(busy_status())) as controls:
        yield controls


def test_refresh_says_what_happened(cli, controls):
    assert cli("refresh", "a.example") == (0, "a.example: serial 7 is up to date\n", "")
    controls.after_refresh = zone("a.example.", serial=8, last_success="IXFR from 192.0.2.1")
    assert cli("refresh", "a.example").out == "a.example: serial 7 -> 8, IXFR from 192.0.2.1, 12 records\n"
    assert cli("retransfer", "a.example", "--no-wait").out == "a.example: transfer started\n"
    assert controls.calls[1:] == [("refresh", ZONE, False, True), ("refresh", ZONE, True, False)]


def test_a_refresh_that_a_transfer_overtook_names_that_transfer(cli, controls):
    controls.after_refresh = zone("a.example.", serial=8, last_success="SOA check with hidden")
    controls.versions = [VersionInfo(serial=8, state="served", source="IXFR from hidden")]
    assert cli("refresh", "a.example").out == "a.example: serial 7 -> 8, IXFR from hidden, 12 records\n"


def test_a_failed_refresh_says_why_and_the_next_zone_is_still_tried(cli, controls):
    code, out, err = cli("refresh", "example.com", "absent", "a.example")
    assert (code, out) == (1, "a.example: serial 7 is up to date\n")
    assert "TSIG BADTIME" in err
    assert "no zone absent." in err


def test_restart_says_whether_the_version_changed(cli, controls):
    async def same():
        return Restarted(version="1", previous_version="1", pid=7)

    assert cli("restart").out == "restarted: 1 is now 2, in process 7\n"
    controls.restart = same
    assert cli("restart").out == "restarted: the version is still 1, in process 7\n"


def test_a_daemon_that_is_too_old_for_a_command_is_to_be_stopped_and_started(cli, controls):
    async def as_in_the_first_release():
        raise SecondarydError("the daemon does not understand the command; is it another version?")

    controls.restart = as_in_the_first_release
    code, _, err = cli("restart")
    assert code == 1 and err.endswith("stop the daemon and start it again\n")


def test_reload_lists_changes_and_fails_on_a_broken_zone_file(cli, controls):
    assert cli("reload") == (0, "reloaded; no zone changed\n", "")
    controls.reloaded = Reloaded(added=[f"z{n}." for n in range(12)], needs_restart=["server.listen"], problems=["x:3"])
    code, out, err = cli("reload")
    assert (code, err) == (1, "x:3\n")
    assert "z9 and 2 more\nserver.listen takes effect after a stop and a start" in out


def test_export_prints_a_zone_file(cli, controls):
    controls.records = [RECORD] * 2
    assert [line.split() for line in cli("export", "a.example").out.splitlines()] == [
        ["a.example.", "60", "IN", "A", "192.0.2.1"]
    ] * 2


def test_an_export_that_breaks_off_leaves_the_old_file(cli, controls, tmp_path):
    def breaking():
        yield from [RECORD] * 600
        raise SecondarydError("the store is damaged")

    controls.records = [RECORD]
    assert cli("export", "a.example", "-o", "out").code == 0
    controls.records = breaking()
    assert cli("export", "a.example", "-o", "out") == (1, "", "the store is damaged\n")
    assert len((tmp_path / "out").read_text().splitlines()) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.toml", "kept", "out"]


@pytest.mark.parametrize(
    "text",
    [
        b'[server]\nstate_dir = "kept"\n[zones."broken\nprimarys = [',
        b"\xef\xbb\xbf[ server ] # ours\r\nlisten = [\r\n'x',\r\n]\r\nstate_dir='kept' # here",
        'server.state_dir = "kept"'.encode("utf-16"),
        b'server = { state_dir = "kept" }',
        b'[other]\nstate_dir = "no"\n[server]\n# state_dir = "no"\nstate_dir = "kept"',
    ],
)
def test_the_daemon_is_found_through_a_broken_or_odd_configuration(cli, controls, tmp_path, text):
    (tmp_path / "odd.toml").write_bytes(text)
    assert cli("reload", "--config", "odd.toml").code == 0


def test_the_daemon_is_found_by_state_folder_or_environment(cli, controls, tmp_path, monkeypatch):
    (tmp_path / "config.toml").rename(tmp_path / "moved.toml")
    assert cli("reload", "--state-dir", "kept").code == 0
    monkeypatch.setenv("SECONDARYD_CONFIG", "moved.toml")
    assert cli("reload").code == 0


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("stauts", 2, 'did you mean "status"?'),
        ("start", 2, "`secondaryd run`"),
        ("stop", 2, "SIGTERM"),
        ("flash a", 2, 'did you mean "flush"?'),
        ("check a.toml", 2, 'unexpected argument "a.toml"; did you mean --config FILE'),
        ("rollback a 2041", 2, "did you mean --to SERIAL?"),
        ("refresh", 2, "secondaryd refresh --help"),
        ("refresh a..b", 2, "'a..b' is not a domain name"),
        ("reload --config absent.toml", 1, "absent.toml"),
        ("run --config absent.toml", 1, "absent.toml"),
        ("run", 1, "--zone NAME --primary ADDRESS"),
        ("check", 1, "give --config FILE"),
        ("graph example.com -o graph.png", 2, ".svg"),
        ("run --zone example.com", 2, "--primary"),
        ("run --zone example.com --primary 127.0.0.1 --config x", 2, "--config"),
        ("run --zone example.com --primary 127.0.0.1:99999", 1, "99999"),
        ("run --zone a --primary ::1 --state-dir x --state-dir y", 2, "--state-dir may be given only once"),
        ("check -c a.toml --config b.toml", 2, "--config may be given only once"),
        ("check --zone a a.zone --zone b b.zone", 2, "only once"),
        ("export a -o x -o y", 2, "only once"),
        ("keygen -a hmac-sha1 -a hmac-sha512", 2, "only once"),
        ("status example.com --all", 2, "not both"),
        ("expire a --to ::1 --state-dir x", 2, "--state-dir"),
        ("expire a --between x y --key k", 2, "need --to"),
        ("probe example.com 127.0.0.1:99999", 2, "99999"),
        ("graph example.com absent.toml", 1, "absent.toml"),
        ("demo --zones .", 1, "no zone files"),
    ],
)
def test_an_error_is_one_line(cli, arguments, code, words):
    result = cli(*arguments.split())
    assert (result.code, result.out, result.err.count("\n")) == (code, "", 1)
    assert words in result.err


@pytest.mark.parametrize("options", ["", "--for secondaryd", "--for knot", "--for nsd"])
def test_a_key_file_in_another_of_keygens_formats_is_explained(cli, tmp_path, options):
    (tmp_path / "a.key").write_text(cli("keygen", "a", *options.split()).out)
    (tmp_path / "config.toml").write_text('[keys.a]\nsecret_file = "a.key"\n')
    code, _, err = cli("check")
    assert code == 1 and "keygen NAME --for bind" in err


def test_help_is_given_despite_an_argument_too_many(cli):
    code, out, _ = cli("rollback", "a", "2041", "--help")
    assert code == 0 and "--to" in out


def test_a_configuration_and_a_state_folder_must_agree(cli, controls):
    assert cli("reload", "-c", "config.toml", "--state-dir", "kept").code == 0
    code, _, err = cli("reload", "-c", "config.toml", "--state-dir", "other")
    assert code == 1 and "give --config or --state-dir" in err


def test_a_daemon_that_is_not_there_is_named_by_its_whole_path(cli, tmp_path):
    assert cli("status").err == f"secondaryd is not running with the state folder {tmp_path}/state\n"


def test_another_servers_file_is_one_error(cli, tmp_path):
    (tmp_path / "knot.conf").write_text("server:\n  listen: ::1\n  listen: ::2\n")
    (line,) = cli("check", "-c", "knot.conf").err.splitlines()
    assert "`secondaryd import`" in line


def test_a_closed_pipe_is_not_taken_for_a_zones_trouble(controls, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run([*SECONDARYD, "status"], cwd=tmp_path, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


def test_every_command_has_help(cli):
    overview = cli("--help").out
    for name in command_names():
        assert f"\n  {name} " in overview
        assert cli(name, "--help").out.startswith(f"Usage: secondaryd {name}")


def test_the_version_says_whether_it_is_compiled(cli, monkeypatch):
    for compiled, word in (True, "(compiled)"), (False, "(uncompiled"):
        monkeypatch.setattr("secondaryd.wire.build.COMPILED", compiled)
        assert word in cli("--version").out


def test_bash_completes_commands_and_the_daemons_zones(controls, tmp_path):
    program = tmp_path / "secondaryd"
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m secondaryd "$@"\n')
    program.chmod(0o755)
    script = """eval "$(./secondaryd completion bash)"
    complete_last() { COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMPREPLY=(); _secondaryd_completion "$1"; }
    complete_last ./secondaryd ret; echo "${COMPREPLY[@]}"
    complete_last ./secondaryd refresh --state-dir kept bi; echo "${COMPREPLY[@]}"
    """
    result = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == "retransfer\nbig.example.\n", result.stderr


def test_on_a_terminal_a_transfer_shows_its_progress(controls, tmp_path):
    shown = threading.Event()

    async def refresh(*_, **__):
        await trio.to_thread.run_sync(shown.wait, 30)
        return zone("big.example.")

    controls.refresh = refresh
    ours, theirs = pty.openpty()
    command = [*SECONDARYD, "retransfer", "big.example"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        screen = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while more := terminal.read(4096):
                screen += more
                if b"400,000 records" in screen:
                    shown.set()
    assert shown.is_set()
    assert b"big.example: serial 7" in screen
