from pathlib import Path

import pytest

from secondaryd.config.importers.convert import convert
from secondaryd.config.load import ConfigError, load, load_text


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    """Loads text or bytes as config.toml in the working folder."""
    monkeypatch.chdir(tmp_path)

    def run(content, **options):
        path = tmp_path / "config.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path.relative_to(tmp_path), **options)

    return run


@pytest.fixture
def problems(loaded):
    def run(content, **options):
        with pytest.raises(ConfigError) as caught:
            loaded(content, **options)
        return str(caught.value).splitlines()

    return run


def imported(path, **options):
    plan = convert(path, **options)
    return load_text(plan.to_toml(), Path("config.toml"), needs_zone_files=True), "\n".join(map(str, plan.notes()))


@pytest.fixture
def from_text(tmp_path):
    def run(text, name="named.conf", **options):
        (tmp_path / name).write_text(text)
        return imported(tmp_path / name, **options)

    return run
