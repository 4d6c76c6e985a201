"""A private file that gets its name only once it is whole and on the disk."""

import errno
import os
import secrets
from contextlib import suppress
from pathlib import Path


class PendingFile:
    """A context manager. Where the file system allows, the file has no name, so that kill -9 leaves nothing."""

    def __init__(self, folder: Path) -> None:
        self._spare_path = folder / f".secondaryd-{secrets.token_hex(8)}"
        try:
            descriptor = os.open(folder, os.O_RDWR | os.O_TMPFILE, 0o600)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EISDIR):
                raise
            descriptor = os.open(self._spare_path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        self.file = open(descriptor, "r+b")  # noqa: SIM115  # It is closed on leaving.
        self.path = Path(f"/proc/self/fd/{descriptor}")

    def sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())

    def put_at(self, path: Path, *, replace: bool) -> None:
        """Raises FileExistsError unless `replace` is set."""
        self.sync()
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            is_named = self._spare_path.exists()
            if is_named and not replace:  # Such a file system may lack hard links too.
                path.touch(0o600, exist_ok=False)
            elif not is_named:
                # Python follows the link in /proc only if it is given a folder's descriptor.
                os.link(self.path, (self._spare_path if replace else path).absolute(), src_dir_fd=folder)
            if is_named or replace:
                self._spare_path.replace(path)
            os.fsync(folder)
        finally:
            os.close(folder)

    def __enter__(self) -> "PendingFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._spare_path.unlink(missing_ok=True)
        with suppress(OSError):  # What could not be written has been reported.
            self.file.close()
