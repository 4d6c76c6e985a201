import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "secondaryd"
PAGE = (ROOT / "docs/architecture.md").read_text()


def test_every_file_that_the_developers_pages_name_exists():
    pages = PAGE + (ROOT / "docs/development.md").read_text()
    named = set(re.findall(r"`([\w/]+\.pyx?)`", pages)) - {"__init__.py"}
    assert len(named) > 50
    assert [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()] == []


def test_the_page_shows_every_top_level_package():
    assert [path.parent.name for path in PACKAGE.glob("*/__init__.py") if f"\n  {path.parent.name}/" not in PAGE] == []


def test_the_page_names_every_file_that_uses_raw_pointers():
    shims = [str(path.relative_to(PACKAGE)) for path in PACKAGE.rglob("*.pyx")]
    assert shims and [name for name in shims if f"`{name}`" not in PAGE] == []


def test_one_class_name_means_one_thing():
    """The public API has names of its own, for its own readers."""
    modules = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "api.py"]
    names = Counter(node.name for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
