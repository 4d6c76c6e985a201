"""Dealings with the operating system: the state folder, privileges and descriptors."""

import fcntl
import os
import pwd
import resource
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from secondaryd.errors import SecondarydError, reason

LOCK_NAME = "lock"
_DESCRIPTORS = 1 << 16
_PR_SET_KEEPCAPS, _CAP_NET_BIND_SERVICE, _CAPABILITY_VERSION_3 = 8, 10, 0x20080522


@contextmanager
def claim(state_dir: Path) -> Iterator[int]:
    """Make the state folder, closed to other users, and be its only daemon. Gives the lock's descriptor."""
    try:
        for above in reversed(state_dir.parents):
            if not above.exists():
                above.mkdir(exist_ok=True)
                above.chmod(0o755)  # Whatever the umask, server.user must be able to pass through.
        state_dir.mkdir(mode=0o700, exist_ok=True)
        lock = os.open(state_dir / LOCK_NAME, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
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
        sign(lock)
        yield lock
    finally:
        os.close(lock)


def sign(lock: int) -> None:
    """Say who holds the lock. That is only for a message, and the disk may be full."""
    with suppress(OSError):
        os.pwrite(lock, b"%-20d" % os.getpid(), 0)


def become(
    user: str, state_dir: Path, own_files: tuple[str, ...], sockets: Iterable[int], *, binds_later: bool
) -> None:
    """Give `user` our files and sockets, and the state folder unless it holds others too. Then drop privileges.

    With `binds_later` this process keeps the right to bind low ports. Its children do not get it.
    """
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
        if not (foreign := foreign_file(state_dir, own_files)):
            os.chown(state_dir, account.pw_uid, account.pw_gid)
        for descriptor in sockets:  # Only one user's sockets can share a port, as they must during a reload.
            os.fchown(descriptor, account.pw_uid, account.pw_gid)
        os.initgroups(user, account.pw_gid)
        os.setresgid(account.pw_gid, account.pw_gid, account.pw_gid)
        with _keeping_bind_capability() if binds_later else nullcontext():
            os.setresuid(account.pw_uid, account.pw_uid, account.pw_uid)
    except OSError as error:
        raise SecondarydError(f"cannot become the user {user}: {reason(error)}; start as root") from None
    if not os.access(state_dir, os.W_OK | os.X_OK):
        cause = f'it also holds "{foreign}"; give state_dir a folder of its own' if foreign else "one above is closed"
        raise SecondarydError(f"the user {user} cannot use the state folder {state_dir}: {cause}")
    if not os.access(__file__, os.R_OK) or not os.access(os.__file__, os.R_OK):
        raise SecondarydError(f"the user {user} cannot read the installed program; install it under /opt or /usr")


@contextmanager
def _keeping_bind_capability() -> Iterator[None]:
    """Around a change of user: drop every capability but CAP_NET_BIND_SERVICE. See capabilities(7)."""
    import ctypes

    libc, only = ctypes.CDLL(None, use_errno=True), 1 << _CAP_NET_BIND_SERVICE
    libc.prctl(_PR_SET_KEEPCAPS, ctypes.c_ulong(1), *[ctypes.c_ulong(0)] * 3)
    yield
    if libc.capset((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)(only, only)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def foreign_file(state_dir: Path, own_files: tuple[str, ...]) -> str | None:
    """Whoever owns a folder can replace what is in it, such as a configuration that root will read."""
    ours = (*own_files, "lost+found")
    foreign = [path.name for path in state_dir.iterdir() if path.name not in ours and not path.is_socket()]
    return min(foreign, default=None)


def close_to_others(state_dir: Path, own_files: tuple[str, ...]) -> None:
    """Files that were copied in, as from a backup, may have come with wider modes."""
    for name in own_files:
        with suppress(OSError):
            if not (state_dir / name).is_symlink():
                (state_dir / name).chmod(0o600)


def raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
