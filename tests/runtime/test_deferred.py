import importlib
import subprocess
import sys

import pytest

from secondaryd.runtime.deferred import deferring


@pytest.fixture
def library(tmp_path, monkeypatch):
    """The module `a_library` imports `a_feature`, which says when it is loaded."""
    (tmp_path / "a_library.py").write_text("import a_feature\n")
    (tmp_path / "a_feature.py").write_text("print('loaded')\nVALUE = object()\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in "a_library", "a_feature":
        sys.modules.pop(name, None)


def test_a_module_is_loaded_once_when_it_is_first_used(library, capsys):
    with deferring("a_feature"):
        feature = importlib.import_module("a_library").a_feature
    assert capsys.readouterr().out == "" and "a_feature" not in sys.modules
    assert feature.VALUE is feature.VALUE is importlib.import_module("a_feature").VALUE
    assert capsys.readouterr().out == "loaded\n"
    assert not hasattr(feature, "MISSING")


def test_a_module_that_is_used_within_the_block_stays_loaded(library):
    with deferring("a_feature"):
        value = importlib.import_module("a_library").a_feature.VALUE
    assert vars(sys.modules["a_feature"])["VALUE"] is value


def test_a_module_that_is_loaded_already_is_left_alone(library):
    feature = importlib.import_module("a_feature")
    with deferring("a_feature"):
        assert importlib.import_module("a_library").a_feature is feature
    assert sys.modules["a_feature"] is feature


def test_trio_works_without_the_modules_that_the_daemon_puts_off():
    script = """
import sys
from secondaryd.daemon.main import _UNUSED_BY_TRIO, deferring
with deferring(*_UNUSED_BY_TRIO):
    import trio
import secondaryd.daemon.service
print("ssl" in sys.modules)
import ssl, trio.testing

async def handshake():
    ours, theirs = trio.testing.memory_stream_pair()
    await theirs.send_all(b"this is no TLS record")
    try:
        await trio.SSLStream(ours, ssl.create_default_context(), server_hostname="example.").do_handshake()
    except trio.BrokenResourceError as error:
        print(isinstance(error.__cause__, ssl.SSLError))

trio.run(handshake)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["False", "True"]
