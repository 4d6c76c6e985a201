import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from secondaryd.cli.main import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secondaryd.cli.locate.USUAL_CONFIGS", (Path("config.toml"), tmp_path / "etc/config.toml"))
    monkeypatch.setattr("secondaryd.cli.host_check.SOCKET_TABLES", tmp_path)  # Other tests may hold the usual ports.
    monkeypatch.delenv("SECONDARYD_CONFIG", raising=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["secondaryd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Result(ended.value.code, *capsys.readouterr())

    return run
