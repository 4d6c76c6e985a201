from pathlib import Path

import pytest

from secondaryd.config.load import load_text
from secondaryd.migrate.convert import convert


def imported(path, **options):
    plan = convert(path, **options)
    return load_text(plan.to_toml(), Path("config.toml"), needs_zone_files=True), "\n".join(map(str, plan.notes()))


@pytest.fixture
def from_text(tmp_path):
    def run(text, name="named.conf", **options):
        (tmp_path / name).write_text(text)
        return imported(tmp_path / name, **options)

    return run
