import ctypes
import os
from pathlib import Path

import pytest

from secondaryd.runtime.memfd import memory_file


@pytest.mark.parametrize("lacking", ["nothing", "python", "python and libc"])
def test_a_file_in_memory_has_no_name_and_is_not_inherited(monkeypatch, lacking):
    if "python" in lacking:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    if "libc" in lacking:
        monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: object())
    with open(memory_file("test"), "wb", buffering=0) as file:
        file.write(b"content")
        assert Path(f"/proc/self/fd/{file.fileno()}").read_bytes() == b"content"
        assert os.fstat(file.fileno()).st_nlink == 0
        assert not os.get_inheritable(file.fileno())
