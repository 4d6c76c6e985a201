"""Dealings with the operating system: the state folder, its lock, and the limit on descriptors."""

import errno
import fcntl
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from secondaryd.errors import SecondarydError, reason

LOCK_NAME = "lock"
_DESCRIPTORS = 1 << 16


@contextmanager
def claim(state_dir: Path) -> Iterator[int]:
    """Make the state folder, closed to other users, and be its only daemon. Gives the lock's descriptor."""
    try:
        for above in reversed(state_dir.parents):
            if not above.exists():
                above.mkdir(exist_ok=True)
                above.chmod(0o755)  # Whatever the umask, server.user must be able to pass through.
        state_dir.mkdir(mode=0o700, exist_ok=True)
        lock = _open_lock(state_dir / LOCK_NAME)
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
        write_pid(lock)
        yield lock
    finally:
        os.close(lock)


def _open_lock(path: Path) -> int:
    """On a read-only disk, the file that an earlier run left will do."""
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        if error.errno != errno.EROFS or not path.exists():
            raise
    return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)


def is_read_only(folder: Path) -> bool:
    return bool(os.statvfs(folder).f_flag & os.ST_RDONLY)


def write_pid(lock: int) -> None:
    """Say who holds the lock. That is only for a message, and the disk may be full."""
    with suppress(OSError):
        os.pwrite(lock, b"%-20d" % os.getpid(), 0)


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
