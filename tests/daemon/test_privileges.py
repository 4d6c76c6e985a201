"""What is given to server.user, and what other users may read."""

import os
import stat
import tempfile
from pathlib import Path
from unittest.mock import Mock

import pytest

from secondaryd import log
from secondaryd.config.load import load_text
from secondaryd.daemon import host, startup
from secondaryd.guarded import read_guarded
from tests.daemon.test_addresses import ready, reload
from tests.harness.client import ask
from tests.harness.interfaces import interface_named, needs_namespace, on_loopback
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, run_secondaryd
from tests.soak.machine import readable_install

as_root = pytest.mark.skipif(
    os.geteuid() or Path("/proc/self/uid_map").read_text().split()[2] == "1", reason="needs root"
)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@as_root
def test_a_folder_with_other_files_is_not_given_to_the_user(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(f'[server]\nlisten = "{HOST}:{free_port()}"\nstate_dir = "."\nuser = "nobody"')
    result = run_secondaryd("run", "--config", config)
    assert tmp_path.stat().st_uid == 0
    assert result.returncode == 1
    assert 'it also holds "config.toml"; give state_dir a folder of its own' in result.stderr


def test_folders_made_above_the_state_folder_let_the_user_through(tmp_path):
    state, mask = tmp_path / "var" / "dns" / "state", os.umask(0o077)
    try:
        with host.claim(state):
            assert [mode(state), mode(state.parent), mode(state.parents[1])] == [0o700, 0o755, 0o755]
    finally:
        os.umask(mask)


def test_a_store_that_was_copied_in_is_closed_to_other_users(daemon):
    daemon.start().serving().stop()
    store = daemon.folder / "state" / "zones.mdb"
    store.chmod(0o644)
    daemon.start().serving()
    assert mode(store) == 0o600


@as_root
def test_the_signing_key_of_a_catalog_group_is_read_before_privileges_go(tmp_path):
    (key := tmp_path / "key").write_bytes(b"private")
    key.chmod(0o600)
    text = """
        [templates.signed]
        expire_signing_key = "key"
        [zones."catalog.invalid"]
        primaries = "192.0.2.1"
        catalog = true
        groups = { signed = "signed" }"""
    startup._read_keys(load_text(text, tmp_path / "config.toml"))
    os.seteuid(65534)
    try:
        assert read_guarded(key, Path.read_bytes) == b"private"
    finally:
        os.seteuid(0)


def test_a_changed_file_that_can_no_longer_be_read_is_reported(tmp_path):
    (key := tmp_path / "key").write_bytes(b"old")
    log.recent.clear()
    read = Mock(side_effect=[b"old", PermissionError, PermissionError])
    assert read_guarded(key, read) == read_guarded(key, read) == b"old"
    assert not log.recent
    os.utime(key, (1, 1))
    assert read_guarded(key, read) == b"old"
    assert "so stop and start again" in log.recent[-1].message()


@as_root
def test_without_privileges_listeners_still_move_and_a_late_interface_is_served():
    needs_namespace()
    late, port = "fe80::55%late0", free_port()
    with tempfile.TemporaryDirectory() as public:
        os.chmod(public, 0o755)
        text = f'server = {{ user = "nobody", listen = ["0.0.0.0:{port}", "[{late}]:55"] }}'
        ours, wrapper = Configured(Path(public, "ours"), text, port), readable_install(Path(public))
        ours.configure = lambda: [*wrapper, *ours.command_for(text)]
        with ours:
            reload(ready(ours), text.replace("0.0.0.0", HOST))
            assert ask(port, "example.", "SOA", tcp=True, timeout=20)
            with on_loopback("fe80::55"), interface_named("late0"):
                ours.until(lambda: ask(("fe80::55%lo", 55), "example.", "SOA"))
                held = {Path(f"/proc/{pid}/status").read_text().split("CapPrm:")[1].split()[0] for pid in ours.pids()}
    assert {int(bits, 16) for bits in held} == {0, 1 << 10}  # Only main, and only CAP_NET_BIND_SERVICE.
