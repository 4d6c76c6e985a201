"""`secondaryd restart`. The soak scenario `restarts` has it under load."""

import os
import signal
import socket
import sys
import tempfile
import threading
from pathlib import Path

import dns.message
import dns.query
import pytest

from secondaryd.control.client import ControlClient, Refused
from secondaryd.control.commands import RefreshZone, Reload, Restart
from tests.daemon.conftest import ZONE
from tests.daemon.test_privileges import as_root
from tests.harness.client import ask, eventually, notify, values
from tests.harness.install import Install
from tests.harness.interfaces import needs_namespace
from tests.harness.ports import HOST
from tests.harness.scripted import Primary, Script
from tests.harness.servers import KEY_NAME, KEY_SECRET, Configured, Secondaryd, Zone
from tests.harness.workloads import apex
from tests.soak.machine import readable_install


def started(daemon, *wrapper):
    configure = daemon.configure
    daemon.configure = lambda: [*wrapper, *configure()]
    daemon.start().until(lambda: "info ready" in daemon.log())
    client = ControlClient(daemon.folder / "state")
    daemon.until(lambda: all(zone.serial or not zone.file for zone in client.status().zones))  # They load after that.
    return client


def serial_over(connection):
    answer = dns.query.tcp(dns.message.make_query(ZONE, "SOA"), HOST, 20, sock=connection).answer
    return answer and answer[0][0].serial


def connected(daemon):
    connection = socket.create_connection(daemon.address)
    connection.setblocking(False)
    assert serial_over(connection)
    return connection


def test_the_process_that_a_supervisor_watches_stays_and_stands_for_the_daemon(daemon):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0notify-{os.getpid()}")
        client = started(daemon, "env", f"NOTIFY_SOCKET=@{address[1:]}")
        first = client.call(Restart()).pid
        assert daemon.cli("restart").stdout.endswith(f"in process {client.status().pid}\n")
        assert client.status().pid not in (first, daemon.process.pid)
        daemon.until(lambda: len(daemon.pids()) == 3, "kept old processes")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.until(lambda: "info reloaded" in daemon.log())
        daemon.process.terminate()
        assert (daemon.process.wait(30), daemon.pids()) == (0, [])
        assert systemd.recv(100, socket.MSG_DONTWAIT) == b"READY=1"
        with pytest.raises(BlockingIOError):  # It was never told that the daemon stopped, nor told by a stranger.
            systemd.recv(100, socket.MSG_DONTWAIT)


@pytest.mark.parametrize("victim", ["stand-in", "main"])
def test_the_death_of_either_ends_the_other(daemon, victim):
    main = started(daemon).call(Restart()).pid
    with connected(daemon):
        os.kill(main if victim == "main" else daemon.process.pid, signal.SIGKILL)
        assert daemon.process.wait(30) == (128 + signal.SIGKILL if victim == "main" else -signal.SIGKILL)
        assert eventually(lambda: not daemon.pids())


def test_if_the_new_version_cannot_start_the_old_one_stays_and_says_why(daemon, tmp_path):
    install = Install(tmp_path / "install")
    daemon.extra = f'[resolver]\nlisten = "127.0.0.2:{daemon.port}"\nforward = {{ "." = ["{HOST}:{daemon.port}"] }}'
    client = started(daemon, *install.wrapper)
    config = daemon.config.read_text()

    def fails_with(words):
        with pytest.raises(Refused, match=f"the running one stays: .*{words}"):
            client.call(Restart())
        install.revert()
        daemon.config.write_text(config)
        assert client.status().pid == daemon.process.pid
        assert client.call(RefreshZone(b"\7example\4test\0", full=True, wait=True)).error is None
        assert values(daemon.port, f"www.{ZONE}", "A", timeout=20) == {"192.0.2.1"}

    daemon.config.write_text(config + "\nlisen = 1")
    result = daemon.cli("restart")
    assert (result.returncode, result.stdout, 'unknown setting "lisen"' in result.stderr) == (1, "", True)
    daemon.config.write_text(config.replace('"state"', '"elsewhere"'))
    assert client.call(Reload()).needs_restart == ["server.state_dir"]
    assert daemon.logs("setting needs a stop and a start")
    fails_with("server.state_dir has changed")
    install.edit("__init__.py", new="import absent\n")
    fails_with("No module named 'absent'")
    install.edit("daemon/service.py", new="import os; os.kill(os.getpid(), 9)\n")
    daemon.config.write_text(config.replace(f'zones."{ZONE}"', 'zones."typo"'))  # By then it has removed the zone.
    fails_with("killed by signal 9")
    install.upgrade()
    install.edit("resolver/child.py", new="raise SystemExit(3)\n")
    fails_with("the resolver did not start")


def test_open_connections_see_new_versions_until_a_reload_changes_the_settings(tmp_path):
    with Primary([script := Script(ZONE)]) as primary:
        daemon = Secondaryd(tmp_path, [Zone(ZONE, primaries=[primary.port])])
        client = started(daemon)
        with daemon.serving() and connected(daemon) as connection:
            try:
                client.call(Restart())
                script.serial += 1
                notify(daemon.address, ZONE)
                daemon.until(lambda: serial_over(connection) == script.serial)
                client.call(Reload())
                assert serial_over(connection)
                daemon.options = 'nsid = "other"'
                daemon.configure()
                client.call(Reload())
                with pytest.raises((EOFError, ConnectionError)):
                    serial_over(connection)
            finally:
                daemon.stop(kill=True)


def test_a_change_that_is_announced_during_a_restart_is_taken(tmp_path):
    install = Install(tmp_path / "install")
    with Primary([script := Script(ZONE)]) as primary:
        daemon = Secondaryd(tmp_path, [Zone(ZONE, primaries=[primary.port])])
        client = started(daemon, *install.wrapper)
        try:
            daemon.serving()
            install.edit("daemon/service.py", new=f"open({str(gate := tmp_path / 'gate')!r}).read()\n")
            os.mkfifo(gate)
            (restart := threading.Thread(target=client.call, args=[Restart()])).start()
            with gate.open("w"):  # The successor has the store by now.
                script.serial += 1
                notify(daemon.address, ZONE)
                assert ask(daemon.port, ZONE, "SOA", tsig=True, timeout=20).answer[0][0].serial == script.serial - 1
            restart.join()
            daemon.serving(ZONE, script.serial)
        finally:
            daemon.stop(kill=True)


def test_the_number_of_workers_may_change(daemon):
    daemon.options = "workers = 3"
    client = started(daemon)
    with connected(daemon):  # This keeps the previous version, and so its sockets, from going.
        for workers in 1, 2:
            daemon.options = f"workers = {workers}"
            daemon.configure()
            client.call(Restart())
            assert all(ask(daemon.port, ZONE, "SOA", timeout=20) for _ in range(30))


def test_a_stop_is_passed_on_if_it_comes_just_as_the_old_event_loop_ends(daemon, tmp_path):
    install, last_line = Install(tmp_path / "install"), "return handover.stand_in_channel"
    stop = "trio.lowlevel.current_trio_token().run_sync_soon(signal.raise_signal, signal.SIGTERM)"
    install.edit("daemon/service.py", last_line, f"{stop}; {last_line}")
    client = started(daemon, *install.wrapper)
    install.revert()
    client.call(Restart())
    assert (daemon.process.wait(30), daemon.pids()) == (0, [])


def test_a_script_is_run_by_its_name_even_if_the_old_install_has_gone(daemon, tmp_path):
    old, new, link = Install(tmp_path / "old"), Install(tmp_path / "new"), tmp_path / "current"
    new.edit("__init__.py", new='__version__ = "99"\n')
    for folder in "old", "new":
        (script := tmp_path / folder / "run").write_text(
            f"#!{sys.executable}\nfrom secondaryd.cli.main import main\nmain()\n"
        )
        script.chmod(0o755)
    link.symlink_to("old")
    daemon.configure = lambda configure=daemon.configure: [str(link / "run"), *configure()[3:]]
    client = started(daemon)
    link.unlink()
    link.symlink_to("new")
    old.remove()
    assert client.call(Restart()).version == "99"
    daemon.until(lambda: "previous version stopped" in daemon.log())
    daemon.process.terminate()
    assert (daemon.process.wait(30), daemon.pids()) == (0, [])


@as_root
def test_without_privileges_it_keeps_port_53_and_the_keys_that_only_root_may_read():
    needs_namespace()
    with tempfile.TemporaryDirectory() as public:
        os.chmod(public, 0o755)
        Path(public, "zone").write_text(apex(ZONE))
        (key := Path(public, "key")).write_text(KEY_SECRET)
        key.chmod(0o600)
        text = f'server = {{ user = "nobody", listen = "127.0.53.15:53" }}\n[zones."{ZONE}"]\nfile = "../zone"\n'
        daemon = Configured(Path(public, "ours"), text + f'[keys.{KEY_NAME}]\nsecret_file = "{key}"\n')
        try:
            main = started(daemon, *readable_install(Path(public))).call(Restart()).pid
            daemon.until(lambda: ask(("127.0.53.15", 53), ZONE, "SOA", tsig=True, timeout=20).answer)
            assert "Uid:\t65534\t65534" in Path(f"/proc/{main}/status").read_text()
            daemon.until(lambda: "previous version stopped" in daemon.log())
            daemon.process.terminate()
            assert daemon.process.wait(30) == 0
        finally:
            daemon.stop(kill=True)
