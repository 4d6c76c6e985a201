"""Dealings with the operating system: the state folder, privileges, descriptors and systemd."""

import fcntl
import os
import pwd
import resource
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from secondaryd.errors import SecondarydError, reason

_DESCRIPTORS = 1 << 16


@contextmanager
def claim(state_dir: Path) -> Iterator[None]:
    """Make the state folder, closed to other users, and be its only daemon."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(state_dir / "lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        raise SecondarydError(f"cannot use the state folder {state_dir}: {reason(error)}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(lock, 20).decode(errors="replace").strip() or "unknown"
            raise SecondarydError(
                f"another secondaryd (process {holder}) is using the state folder {state_dir}"
            ) from None
        with suppress(OSError):  # The number is only for that message, and the disk may be full.
            os.write(lock, b"%-20d" % os.getpid())
        yield
    finally:
        os.close(lock)


def become(user: str, state_dir: Path, own_files: tuple[str, ...]) -> None:
    """Give the state folder and our files in it to `user`, and drop privileges for good."""
    try:
        account = pwd.getpwnam(user)
    except KeyError:
        raise SecondarydError(f"server.user: there is no user {user!r}") from None
    if os.geteuid() == account.pw_uid:
        return
    try:
        for name in own_files:
            with suppress(FileNotFoundError):
                os.chown(state_dir / name, account.pw_uid, account.pw_gid, follow_symlinks=False)
        os.chown(state_dir, account.pw_uid, account.pw_gid)
        os.initgroups(user, account.pw_gid)
        os.setresgid(account.pw_gid, account.pw_gid, account.pw_gid)
        os.setresuid(account.pw_uid, account.pw_uid, account.pw_uid)
    except OSError as error:
        raise SecondarydError(f"cannot become the user {user}: {reason(error)}; start as root") from None
    if not os.access(__file__, os.R_OK) or not os.access(os.__file__, os.R_OK):
        raise SecondarydError(f"the user {user} cannot read the installed program; install it under /opt or /usr")


def raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))


def tell_systemd(state: str) -> None:
    """sd_notify(3). Without systemd it does nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)
