"""Daemons in one folder, which never outlive the demo."""

import base64
import ctypes
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from secondaryd.control.client import ControlClient, NotRunning
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint, parse_endpoint
from secondaryd.net.sockets import bind_tcp, bind_udp
from secondaryd.status import ZoneStatus

HOST = "127.0.0.1"
TIMEOUT = 60
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_PORT = re.compile(rf"(?<={re.escape(HOST)}:)\d+")
_SECRET_FILE = re.compile(r'secret_file = "(\w+\.secret)"')
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl


class Cluster:
    """A context manager. The daemon called NAME has NAME.toml, NAME.log and state/NAME in the folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._settings: dict[str, dict[str, dict[str, list[str]]]] = {}
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._deferring = self._interrupted = False
        self._cleanup = ExitStack()

    def write_configs(self, configs: dict[str, str]) -> None:
        """Write the configurations, with fresh secrets, and with another port for any that is taken."""
        everything = "".join(configs.values())
        ports = {port: self._free_port_near(int(port)) for port in sorted(set(_PORT.findall(everything)))}
        (self.folder / "state").mkdir(exist_ok=True)
        for name in set(_SECRET_FILE.findall(everything)):
            (self.folder / name).touch(0o600)
            (self.folder / name).write_bytes(base64.b64encode(secrets.token_bytes(32)) + b"\n")
        for name, sample in configs.items():
            text = _PORT.sub(lambda port: str(ports[port[0]]), sample)
            self.config(name).write_text(text, encoding="utf-8")
            self._settings[name] = tomllib.loads(text)

    def _free_port_near(self, wanted: int) -> int:
        """The port itself, or a free one a multiple of 100 higher. A claim keeps other demos from choosing it too."""
        claim = self._cleanup.enter_context(socket.socket(socket.AF_UNIX))
        for port in range(wanted, 32000, 100):
            with suppress(SecondarydError, OSError), bind_udp((HOST, port)), bind_tcp((HOST, port)):
                claim.bind(f"\0secondaryd-demo-{port}")
                return port
        raise SecondarydError(f"found no free port on {HOST}")

    def config(self, name: str) -> Path:
        return self.folder / f"{name}.toml"

    def address(self, name: str, section: str = "server") -> Endpoint:
        return parse_endpoint(self._settings[name][section]["listen"][0])

    def client(self, name: str) -> ControlClient:
        return ControlClient(self.folder / "state" / name)

    def start(self, name: str) -> None:
        """In a session of its own, so that Ctrl-C reaches only the demo, which then stops it in good order."""
        with self.uninterrupted(), (self.folder / f"{name}.log").open("ab") as log:
            self._running[name] = subprocess.Popen(
                [sys.executable, "-m", "secondaryd", "run", "--config", self.config(name)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )

    def start_serving(self, name: str) -> None:
        """Start a daemon and wait for its zones. Start its upstream first."""
        zones: list[ZoneStatus] = []

        def has_loaded() -> bool:
            with suppress(NotRunning):
                zones[:] = self.client(name).status().zones
            return bool(zones) and all(zone.state != "loading" for zone in zones)

        self.start(name)
        self.until(has_loaded, f"{name} to load its zones")
        if problems := [f"{name}: {zone.error}" for zone in zones if zone.state == "failed"]:
            raise SecondarydError("\n".join(problems))

    def stop(self, *names: str) -> None:
        for name in names:
            self._running[name].terminate()
        for name in names:
            with suppress(subprocess.TimeoutExpired):
                self._running[name].wait(5)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._running[name].pid, signal.SIGKILL)
            self._running.pop(name).wait()

    def until(self, condition: Callable[[], object], what: str, step: float = 0.05) -> None:
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            self._check()
            if time.monotonic() > deadline:
                raise SecondarydError(f"waited {TIMEOUT}s for {what}; run with --dir to keep the logs")
            time.sleep(step)

    def wait_for_interrupt(self) -> None:
        """Until Ctrl-C. Stopping a daemon is one of the things to try, so that is no error here."""
        with suppress(KeyboardInterrupt):
            while any([process.poll() is None for process in self._running.values()]):  # noqa: C419 - reap them all
                time.sleep(0.5)

    def _check(self) -> None:
        for name, process in self._running.items():
            if process.poll() is not None:
                last_line = (self.folder / f"{name}.log").read_text(errors="replace").strip().rpartition("\n")[2]
                raise SecondarydError(f"{name} stopped: {last_line}")

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """Hold Ctrl-C back for a moment. An exception from a signal handler would break trio's event loop."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self._interrupted:
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        repeated, self._interrupted = self._interrupted, True
        if not repeated and not self._deferring:  # A second Ctrl-C must not cut the cleaning up short.
            raise KeyboardInterrupt

    def __enter__(self) -> Self:
        for number in STOP_SIGNALS:
            self._cleanup.callback(signal.signal, number, signal.signal(number, self._interrupt))
        return self

    def __exit__(self, *_: object) -> None:
        self._deferring = True
        with self._cleanup:
            self.stop(*self._running)


def _end_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
