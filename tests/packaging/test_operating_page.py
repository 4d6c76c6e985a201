import re
from pathlib import Path

from secondaryd.cli.group import COMMANDS
from secondaryd.control.web import metrics
from tests.control.fakes import busy_status

PAGE = (Path(__file__).parents[2] / "docs" / "operating.md").read_text()


def test_it_lists_every_command():
    assert [name for name in COMMANDS if not re.search(f"`{name}[ `]", PAGE)] == []


def test_it_lists_every_metric():
    names = re.findall(r"(?m)^secondaryd_(\w+)", metrics.render(busy_status()).decode())
    assert [name for name in names if f"`{name}`" not in PAGE] == ["resolver_hits_total"]  # One of NAME_total.
