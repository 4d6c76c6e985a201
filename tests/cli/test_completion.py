"""Tab in real shells: whatever a zone is called, the command is given that name and nothing else happens."""

import os
import pty
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from secondaryd.wire.text import name_from_text, name_to_text
from tests.control.fakes import FakeControls, control_socket, status, zone
from tests.harness.client import is_readable
from tests.harness.needs import needs

PUNCTUATION = b"""a>marker,`id`$(id);*?[x]{y,z}'"!! \\|&<#=:@~/"""
NAMES = [name_to_text(bytes([len(label)]) + label + b"\7example\0") for label in (PUNCTUATION, b"b:c>d")]
SHELLS = {
    "bash": ("bash --norc -i", 'eval "$(secondaryd completion bash)"'),
    "zsh": ("zsh -f -i", 'autoload compinit; compinit -uD; eval "$(secondaryd completion zsh)"'),
    "fish": ("fish --no-config -i", "secondaryd completion fish | source"),
}
PROGRAM = f"""#!/bin/sh
if [ -z "$_SECONDARYD_COMPLETE" ] && [ "$1" = status ]; then printf '%s\\n' "$@" > ran.tmp; exec mv ran.tmp ran; fi
exec {shlex.quote(sys.executable)} -m secondaryd "$@"
"""


@contextmanager
def interactive(shell, folder):
    """Gives a function that types keys, and returns the arguments with which they ran `secondaryd`."""
    needs(shell)
    (folder / "bin").mkdir()
    (folder / "bin/secondaryd").write_text(PROGRAM)
    (folder / "bin/secondaryd").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}/bin:{os.environ['PATH']}", "HOME": f"{folder}/bin", "TERM": "dumb"}
    (keyboard, terminal), (command, setup) = pty.openpty(), SHELLS[shell]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    process = subprocess.Popen(["setsid", "--ctty", *command.split()], cwd=folder, env=environment, **streams)

    def run(keys):
        os.write(keyboard, keys.encode() + b"\n")
        screen, until = b"", time.monotonic() + 30
        while not (folder / "ran").exists():
            assert time.monotonic() < until, screen
            if is_readable(keyboard, 0.02):
                screen += os.read(keyboard, 4096)
        arguments = (folder / "ran").read_text().splitlines()
        (folder / "ran").unlink()
        return arguments

    try:
        run(f"{setup}; secondaryd status")
        yield run
    finally:
        process.kill()
        process.wait()
        os.close(keyboard)
        os.close(terminal)


@pytest.mark.parametrize("shell", SHELLS)
def test_a_name_with_punctuation_stays_one_argument(tmp_path, shell):
    typed = {"a": NAMES[0], "b:c\\>": NAMES[1]}
    if shell == "bash":  # Only there is the quoting ours.
        typed |= {"'a": NAMES[0], '"a': NAMES[0], "b:": NAMES[1], "b:c\\": NAMES[1]}
    with control_socket(tmp_path / "state", FakeControls(status(*map(zone, NAMES)))):
        with interactive(shell, tmp_path) as run:
            for keys, name in typed.items():
                assert run(f"secondaryd status --state-dir state {keys}\t") == ["status", "--state-dir", "state", name]
    assert sorted(os.listdir(tmp_path)) == ["bin", "state"]


def offered(cli, monkeypatch, tmp_path, shell, *names):
    monkeypatch.setenv("_SECONDARYD_COMPLETE", f"{shell}_complete")
    monkeypatch.setenv("COMP_WORDS", "secondaryd status --state-dir state")
    monkeypatch.setenv("COMP_CWORD", "4")
    with control_socket(tmp_path / "state", FakeControls(status(*map(zone, names)))):
        return cli().out.split()


def test_a_name_is_never_offered_as_an_option_or_a_home_folder(cli, monkeypatch, tmp_path):
    names = offered(cli, monkeypatch, tmp_path, "zsh", "-c/x.", "~/x.")[1::3]
    assert [name[0] for name in names] == ["\\", "\\"]
    assert [name_to_text(name_from_text(name)) for name in names] == ["-c/x.", "~/x."]


def test_a_script_saved_from_an_earlier_release_is_offered_only_plain_names(cli, monkeypatch, tmp_path):
    assert offered(cli, monkeypatch, tmp_path, "bash", "shop.example.", *NAMES) == ["plain,shop.example."]
