import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "secondaryd"
PAGE = (ROOT / "docs/architecture.md").read_text()


def test_every_file_that_the_architecture_page_names_exists():
    named = set(re.findall(r"`([\w/]+\.py)`", PAGE)) - {"__init__.py"}
    assert len(named) > 50
    assert [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()] == []


def test_the_page_shows_every_top_level_package():
    assert [path.parent.name for path in PACKAGE.glob("*/__init__.py") if f"\n  {path.parent.name}/" not in PAGE] == []
