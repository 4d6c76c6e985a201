"""The process that we take over from, as its successor sees it. Nothing here needs an event loop."""

import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

from msgspec import DecodeError, msgpack

from secondaryd import guarded
from secondaryd.config.schema import Config
from secondaryd.daemon.restart import protocol
from secondaryd.errors import SecondarydError, reason


class Predecessor:
    def __init__(self, inheritance: protocol.Inheritance) -> None:
        self._inheritance, self.is_in_charge = inheritance, True
        self.lock, self.sockets = inheritance.lock, inheritance.sockets
        self.xdp = inheritance.xdp
        self.readers = inheritance.readers
        if self.readers is not None:
            os.set_inheritable(self.readers, False)
        self.link, self.control, self.stand_in = (
            socket.socket(fileno=descriptor)
            for descriptor in (inheritance.link, inheritance.control, inheritance.stand_in)
        )
        self.control.setblocking(False)
        self.cache = inheritance.cache
        if self.cache is not None:
            os.set_inheritable(self.cache, False)
        self._report = os.dup(sys.stderr.fileno())
        os.dup2(inheritance.log, sys.stderr.fileno())
        os.close(inheritance.log)
        for descriptor in self.lock, inheritance.link, inheritance.control, inheritance.stand_in:
            os.set_inheritable(descriptor, False)

    @staticmethod
    def find() -> "Predecessor | None":
        """Call this before any configuration is read, since that may name files that only root could read."""
        if (number := os.environ.pop(protocol.VARIABLE, None)) is None:
            return None
        try:
            with open(int(number), "rb") as file:
                inheritance = msgpack.decode(file.read(), type=protocol.Inheritance)
        except (OSError, ValueError, DecodeError) as error:
            raise SecondarydError(f"cannot take over from the running version ({error}); stop and start") from None
        guarded.remember(inheritance.guarded)
        return Predecessor(inheritance)

    def check(self, config: Config) -> None:
        """Raises SecondarydError if the configuration needs what we cannot inherit."""
        is_same = {
            "state_dir": config.server.state_dir.resolve() == Path(os.fsdecode(self._inheritance.state_dir)),
            "user": config.server.user == self._inheritance.user,
        }
        if changed := [name for name, same in is_same.items() if not same]:
            raise SecondarydError(f"server.{changed[0]} has changed; for that, stop the daemon and start it again")

    def borrow_store(self) -> None:
        """On return, we are its only writer."""
        protocol.send(self.link, protocol.WantsStore())
        self._expect_proceed()

    def take_charge(self) -> None:
        """Call it after sending Answering, once the link is readable."""
        self._expect_proceed()
        self.is_in_charge = False
        os.close(self._report)

    def _expect_proceed(self) -> None:
        if not isinstance(protocol.receive(self.link), protocol.Proceed):
            raise SecondarydError("the running daemon stopped before it had handed over")

    def report(self, error: BaseException) -> None:
        """Say why we did not start."""
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, OSError):
            text = f"{error.filename}: {reason(error)}" if error.filename else reason(error)
        else:
            text = str(error) if isinstance(error, SecondarydError) else f"internal error: {error!r}"
        with suppress(OSError):
            os.write(self._report, text.encode(errors="replace") + b"\n")
