import errno
import os

import pytest

from secondaryd.store.backup.pending import PendingFile


@pytest.fixture(params=["nameless", "named"], autouse=True)
def file_system(request, monkeypatch):
    def without_tmpfile(path, flags, *more, real=os.open, **options):
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            raise OSError(errno.EOPNOTSUPP, "not supported")
        return real(path, flags, *more, **options)

    if request.param == "named":
        monkeypatch.setattr(os, "open", without_tmpfile)


def write(path, content, replace):
    with PendingFile(path.parent) as pending:
        pending.file.write(content)
        pending.put_at(path, replace=replace)


def test_it_replaces_a_file_only_if_asked_and_leaves_nothing_behind(tmp_path):
    write(path := tmp_path / "file", b"one", replace=False)
    with pytest.raises(FileExistsError):
        write(path, b"two", replace=False)
    assert path.read_bytes() == b"one"
    write(path, b"three", replace=True)
    assert (path.read_bytes(), path.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (b"three", 0o600, [path])
