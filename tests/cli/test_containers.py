"""Where people put it: as process 1, beside another container, under root's commands and under systemd's time limit."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from secondaryd.cli import mounts
from secondaryd.config.load import ConfigError, without_file
from secondaryd.daemon.restart import stand_in
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb import readers
from secondaryd.store.lmdb.database import FILE_NAME, LOCK_NAME, Database
from tests.cli.test_backup import publish
from tests.harness.client import eventually, serial
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured

SECONDARYD = sys.executable, "-m", "secondaryd"
CONTAINER = "unshare", "--pid", "--fork", "--kill-child"
NOBODY = 65534
KEY = 'key "transfer" { algorithm hmac-sha512; secret "c2VjcmV0"; };\n'
FOLLOWING = '[zones."example."]\nprimaries = ["127.0.0.1:9"]\n'

pytestmark = pytest.mark.usefixtures("cli")


def needs_root():
    if os.geteuid() or Path("/proc/self/uid_map").read_text().split()[2] == "1":
        pytest.skip("needs root")


def children(pid):
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


class Contained(Configured):
    def configure(self):
        return [*CONTAINER, *super().configure()]


def test_as_process_1_it_reaps_orphans_shares_its_store_and_takes_signals(tmp_path):
    needs_root()
    publish(7)
    port = free_port()
    with Contained(tmp_path, f'[server]\nlisten = ["{HOST}:{port}"]\n{FOLLOWING}', port) as daemon:
        assert eventually(lambda: serial(port, "example.") == 7)
        (first,) = children(daemon.process.pid)
        before = children(first)
        subprocess.run(["nsenter", f"--target={first}", "--pid", "sh", "-c", "true & true &"], check=True)
        assert eventually(lambda: children(first) == before)

        as_process_2 = *CONTAINER, "sh", "-c", '"$@"; exit $?', "sh", *SECONDARYD  # The id of the main process
        for command in ["backup", "-"], ["check"]:
            done = subprocess.run([*as_process_2, *command], capture_output=True)
            assert done.returncode == 0, done.stderr
            assert b"1 zone" in (done.stderr if "-" in command else done.stdout)

        os.kill(first, signal.SIGTERM)
        assert daemon.process.wait(30) == 0
        assert "stopped" in daemon.log()


def test_as_process_1_a_command_is_stopped_by_sigterm():
    needs_root()
    with subprocess.Popen([*CONTAINER, *SECONDARYD, "restore", "-"], stdin=subprocess.PIPE) as container:
        assert eventually(lambda: any(map(children, children(container.pid))))
        (first,) = children(container.pid)
        os.kill(first, signal.SIGTERM)
        assert container.wait(30) == 128 + signal.SIGTERM


def test_a_backup_passes_through_a_pipe(cli, monkeypatch):
    publish(7)
    monkeypatch.setenv("TMPDIR", "/nonexistent")
    backup = subprocess.run([*SECONDARYD, "backup", "-"], capture_output=True, check=True).stdout
    assert sorted(os.listdir("state")) == [FILE_NAME]
    restore = *SECONDARYD, "restore", "-", "--state-dir", "other"
    assert b"cut short" in subprocess.run(restore, input=backup[:-9], capture_output=True).stderr
    subprocess.run(restore, input=backup, check=True)
    assert "admin.example. 7 " in cli("export", "example.", "--state-dir", "other").out


@pytest.mark.parametrize("crashed", [False, True])
def test_root_leaves_nothing_that_the_daemons_user_cannot_open(cli, crashed):
    needs_root()
    publish(7, folder=Path("old"))
    Path("config.toml").write_text(FOLLOWING)
    Path("state").mkdir()
    Path("state/crash").write_text("Fatal error" if crashed else "")
    for path in "state", "state/crash":
        os.chown(path, NOBODY, NOBODY)
    assert cli("restore", f"old/{FILE_NAME}").code == 0
    assert cli("check").code == 0
    assert {path.stat().st_uid for path in Path("state").iterdir()} == {NOBODY}


def test_a_table_of_readers_that_is_roots_gets_the_blame(monkeypatch):
    needs_root()
    monkeypatch.setattr(readers, "is_disk_table_in_use", lambda _: True)
    publish(7)
    Path().chmod(0o755)
    for path in "state", f"state/{FILE_NAME}":
        os.chown(path, NOBODY, NOBODY)
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        with pytest.raises(StoreError, match=f"cannot use state/{LOCK_NAME}: permission denied"):
            Database("state")
    finally:
        os.setresuid(0, 0, 0)


@pytest.mark.parametrize(
    ("kinds", "warned"),
    [(["nfs4"], True), (["fuse.sshfs"], True), (["xfs"], False), (["autofs", "cifs"], True), (["nfs", "tmpfs"], False)],
)
def test_check_warns_of_a_network_file_system(cli, tmp_path, monkeypatch, kinds, warned):
    (tmp_path / "a b").mkdir()
    places = [("/", "ext4"), (f"{tmp_path}/a", "nfs"), *((f"{tmp_path}/a\\040b", kind) for kind in kinds)]
    monkeypatch.setattr(mounts, "MOUNTS", tmp_path / "mountinfo")
    mounts.MOUNTS.write_text("".join(f"2 1 0:9 / {place} rw shared:1 - {kind} host:/ rw\n" for place, kind in places))
    Path("config.toml").write_text(f'[server]\nstate_dir = "a b/state"\n{FOLLOWING}')
    result = cli("check")
    assert result.code == 0
    assert (f"is on a network file system ({kinds[-1]})" in result.err) == warned == ("network" in result.err)


def test_systemd_is_asked_for_time_for_as_long_as_the_work_lasts(monkeypatch, tmp_path):
    monkeypatch.setattr(stand_in, "_ASK_FOR_TIME_EVERY", 0.01)
    monkeypatch.setenv("NOTIFY_SOCKET", "notices")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notices")
        systemd.settimeout(30)
        with stand_in.taking_time():
            assert [systemd.recv(100) for _ in range(3)] == [b"EXTEND_TIMEOUT_USEC=60000000"] * 3


def test_run_takes_a_key_and_the_status_page_without_a_configuration():
    Path("key").write_text(KEY)
    config = without_file(["example"], ["192.0.2.1", "[2001:db8::1]:54"], [], Path("state"), Path("key"), ["0.0.0.0"])
    (zone,) = config.zones.values()
    assert [(str(one.address), one.key.algorithm) for one in zone.primaries] == [
        ("192.0.2.1:53", "hmac-sha512"),
        ("[2001:db8::1]:54", "hmac-sha512"),
    ]
    assert list(map(str, config.http.listen)) == ["0.0.0.0:8053"]


@pytest.mark.parametrize(
    ("key", "primary", "http", "complaint"),
    [
        ("c2VjcmV0\n", "192.0.2.1", "::1", "--key-file: key: it must hold one key with its name"),
        (KEY * 2, "192.0.2.1", "::1", "--key-file: key: it must hold one key"),
        (KEY.replace("c2VjcmV0", "!"), "192.0.2.1", "::1", "--key-file: .*not base64"),
        (KEY, "192.0.2.300", "::1", "--primary: "),
        (KEY, "192.0.2.1", "there", "--http: "),
    ],
)
def test_run_names_the_option_that_is_wrong(key, primary, http, complaint):
    Path("key").write_text(key)
    with pytest.raises(ConfigError, match=f"^{complaint}"):
        without_file(["example"], [primary], [], Path("state"), Path("key"), [http])
