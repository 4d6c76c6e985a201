"""One server's processes and folder, whichever program it is."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
from pathlib import Path
from typing import Self

from tests.harness.client import eventually, wait
from tests.harness.needs import find, needs
from tests.harness.ports import HOST, free_port


class Process:
    """A context manager. Entering starts the server and returns at once; leaving kills it."""

    programs: tuple[str, ...] = ()

    def __init__(self, folder: Path, port: int | None, *, host: str = HOST, cpu: int | None = None) -> None:
        needs(*self.programs)
        self.folder, self.host, self.cpu = Path(folder), host, cpu
        self.port = port or free_port()
        self.process: subprocess.Popen[bytes] | None = None
        self.folder.mkdir(parents=True, exist_ok=True)

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port

    def configure(self) -> list[str]:
        """Write the configuration and return the command line."""
        raise NotImplementedError

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def start(self) -> Self:
        pin = [] if self.cpu is None else ["taskset", "-c", str(self.cpu)]
        program, *arguments = self.configure()
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*pin, find(program) or program, *arguments],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self

    def listening(self) -> Self:
        """Wait until it accepts TCP connections; fail with its log if it never does."""
        self.until(self._accepts, "never listened")
        return self

    def until(self, condition, complaint: str = "never got there", limit: float = 30) -> None:
        """Wait for a condition; fail with the log if time runs out or the server ends."""
        assert self.process
        held = eventually(lambda: self.process.poll() is not None or condition(), limit)
        if not held or self.process.poll() is not None:
            raise AssertionError(f"{type(self).__name__} {complaint}:\n{self.log()[-4000:]}")

    def _accepts(self) -> bool:
        try:
            socket.create_connection(self.address, timeout=1).close()
        except OSError:
            return False
        return True

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def logs(self, text: str, times: int = 1) -> bool:
        """Whether the log comes to have the text that often. A line may be written some time after its event."""
        eventually(lambda: self.log().count(text) >= times, 30)
        return self.log().count(text) >= times

    def reload(self) -> None:
        """Write the configuration afresh and send SIGHUP, which also rereads zone files."""
        assert self.process
        self.configure()
        self.process.send_signal(signal.SIGHUP)

    def stop(self, *, kill: bool = False) -> None:
        if not self.process:
            return
        if not kill:
            self.process.terminate()
            wait(lambda: self.process.poll() is not None, 60)
        for pid in self.pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        wait(lambda: not self.pids(), 5)
        self.process = None

    def _stats(self) -> dict[int, list[str]]:
        """The /proc stat fields of each live process in the session that we started."""
        assert self.process
        found = {}
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                fields = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()
                if fields and int(fields[3]) == self.process.pid and fields[0] != "Z":
                    found[int(pid)] = fields
        return found

    def pids(self) -> list[int]:
        return list(self._stats())

    def cpu_seconds(self) -> float:
        ticks = sum(int(fields[11]) + int(fields[12]) for fields in self._stats().values())
        return ticks / os.sysconf("SC_CLK_TCK")

    def memory_mb(self) -> float:
        """Proportional set size of all its processes, mapped files included."""
        kib = 0
        for pid in self.pids():
            with contextlib.suppress(OSError):
                lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
                kib += sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
        return kib / 1024

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop(kill=True)
