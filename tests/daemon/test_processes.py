"""Main and its workers: deaths, stalls, reloads, and who may touch what."""

import os
import signal
import socket
import stat
import threading

import pytest

from secondaryd.daemon.startup import MANY_ZONES
from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_SECRET, ask, eventually, serial, transfer, values
from tests.harness.ports import free_port
from tests.harness.scripted import Primary, Script
from tests.harness.servers import Configured, Zone, run_secondaryd
from tests.harness.workloads import apex, write_zone


def workers(daemon):
    return set(daemon.pids()) - {daemon.process.pid}


def ready(daemon):
    daemon.start().until(lambda: "info ready" in daemon.log())
    return daemon.serving()


def test_a_killed_worker_is_replaced_and_workers_end_with_main(daemon):
    daemon.options = "workers = 2"
    before = workers(ready(daemon))
    assert len(before) == 2
    os.kill(min(before), signal.SIGKILL)
    assert all(serial(daemon.port, ZONE, timeout=20) == 1 for _ in range(20))
    assert eventually(lambda: len(workers(daemon)) == 2 and workers(daemon) != before)
    daemon.process.kill()
    assert eventually(lambda: not daemon.pids())


def test_a_start_with_many_zones_opens_the_store_again_and_then_writes_to_it(daemon):
    with Primary([Script("last.test.")]) as primary:
        nowhere = free_port()
        daemon.zones += [Zone(f"z{number}.test.", primaries=[nowhere]) for number in range(MANY_ZONES)]
        daemon.zones.append(Zone("last.test.", primaries=[primary.port]))
        ready(daemon).serving("last.test.")
        assert serial(daemon.port, "last.test.", timeout=10) == 1
        assert ask(daemon.port, "z0.test.", "SOA", timeout=10).rcode() == 2


def test_a_stalled_main_neither_stops_answers_nor_keeps_a_dead_zone_alive(daemon):
    with Primary([Script("short.test.", timers="1 1 3 60")]) as primary:
        daemon.zones.append(Zone("short.test.", primaries=[primary.port]))
        ready(daemon).serving("short.test.")
        daemon.process.send_signal(signal.SIGSTOP)
        assert eventually(lambda: ask(daemon.port, "short.test.", "SOA", timeout=10).rcode() == 2)
        assert serial(daemon.port, ZONE, timeout=10) == 1
        daemon.process.send_signal(signal.SIGCONT)
        daemon.serving("short.test.")


def test_a_reload_changes_zones_keys_and_workers_without_losing_a_query(daemon, tmp_path):
    ready(daemon)
    results, done = [], threading.Event()

    def pester():
        while not done.is_set():
            results.append(ask(daemon.port, ZONE, "SOA", tcp=len(results) % 2 == 0, timeout=20))

    other = Zone("other.test.", write_zone(tmp_path / "other", apex("other.test.")))
    (thread := threading.Thread(target=pester)).start()
    try:
        daemon.zones[0].require_tsig, daemon.options = True, 'workers = 2\nnsid = "new"'
        daemon.zones.append(other)
        daemon.configure()
        assert daemon.cli("reload").returncode == 0
        assert (serial(daemon.port, other.name, 10), transfer(daemon.port, ZONE)) == (1, [])
        daemon.zones.pop()
        daemon.reload()
        assert eventually(lambda: ask(daemon.port, other.name, "SOA", timeout=10).rcode() == 5)
        assert eventually(lambda: len(workers(daemon)) == 2)
    finally:
        done.set()
        thread.join()
    assert len(results) > 2
    assert all(reply and reply.answer for reply in results)


@pytest.mark.parametrize("fault", ["typo", "port taken"])
def test_a_bad_configuration_changes_nothing(daemon, fault):
    text = ready(daemon).config.read_text().partition("[zones.")[0]
    with socket.create_server(("127.0.0.1", port := free_port())):
        bad = text + "[sever]\n" if fault == "typo" else text.replace("listen = [", f'listen = ["127.0.0.1:{port}", ')
        daemon.config.write_text(bad)
        result = daemon.cli("reload")
    assert result.returncode != 0
    assert ("sever" if fault == "typo" else "already in use") in result.stderr
    assert serial(daemon.port, ZONE, 10) == 1


def test_an_emptied_configuration_drops_no_zone(daemon):
    ready(daemon).config.write_text("")
    assert "nothing to do" in daemon.cli("reload").stderr
    assert serial(daemon.port, ZONE, 10) == 1


def test_one_daemon_to_a_state_folder_and_to_a_port(daemon, tmp_path):
    ready(daemon)
    for folder, error in (
        (daemon.folder / "state", f"process {daemon.process.pid}"),
        (tmp_path / "else", "already in use"),
    ):
        config = tmp_path / "second.toml"
        config.write_text(f'[server]\nlisten = "127.0.0.1:{daemon.port}"\nstate_dir = "{folder}"\n')
        second = run_secondaryd("run", "--config", config)
        assert (second.returncode, error in second.stderr) == (1, True), second.stderr


def test_the_state_is_closed_to_other_users(daemon):
    state = ready(daemon).folder / "state"
    assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [state, *state.iterdir()]} == {0}


def test_a_damaged_store_is_explained_and_moving_it_away_recovers(daemon):
    ready(daemon).stop()
    store = daemon.folder / "state" / "zones.mdb"
    store.write_bytes(bytes(range(256)) * 100)
    result = daemon.cli("run")
    assert (result.returncode, "is damaged" in result.stderr, "Traceback" in result.stderr) == (1, True, False)
    store.rename(store.with_name("damaged"))
    assert values(daemon.start().serving().port, f"www.{ZONE}", "A") == {"192.0.2.1"}


def test_systemd_is_told_when_it_is_ready(daemon, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name := f"\0secondaryd-test-{os.getpid()}")
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + name[1:])
        daemon.start()
        assert manager.recv(100) == b"READY=1"
        daemon.process.terminate()
        assert (manager.recv(100), daemon.process.wait(30)) == (b"STOPPING=1", 0)


def test_replies_come_from_the_address_that_was_asked(tmp_path, zone_file):
    if [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]:
        pytest.skip("listens on every address, so it runs only under tests/isolated")
    port = free_port()
    key = f'[keys.testkey]\nalgorithm = "hmac-sha256"\nsecret = "{KEY_SECRET}"\n'
    with Configured(
        tmp_path, f'[server]\nlisten = ["0.0.0.0:{port}"]\n{key}[zones."{ZONE}"]\nfile = "{zone_file}"\n', port
    ) as daemon:
        daemon.until(lambda: serial(port, ZONE))
        assert all(ask(("127.0.0.77", port), ZONE, "SOA", tsig=signed, timeout=10).answer for signed in (False, True))
