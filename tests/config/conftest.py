import pytest

from secondaryd.config.load import ConfigError, load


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
