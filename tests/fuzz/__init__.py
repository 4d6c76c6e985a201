"""Fuzz targets for every parser. `python -m tests.fuzz --help` runs them with coverage guidance."""

from pathlib import Path

TARGETS = sorted(path.stem for path in (Path(__file__).parent / "targets").glob("[!_]*.py"))
