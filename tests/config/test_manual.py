"""The manual's examples are real configurations, and its reference is the schema's."""

import os
import re
from pathlib import Path
from unittest import mock

import pytest

from secondaryd.config import advice, reference
from secondaryd.config.load import load, load_text
from tests.config.test_load import SECRET

ROOT = Path(__file__).parents[2]
VARIABLES = {"SERVER_NAME": "edge-1", "SERVER_ADDRESS": "192.0.2.53", "FLEET_SECRET": SECRET}
EXAMPLES = [
    pytest.param(match[1], id=f"{page.name}:{text.count(chr(10), 0, match.start()) + 1}")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    for text in [page.read_text("utf-8")]
    for match in re.finditer(r"^ *```toml\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL)
    if not re.match(r" *# On \w+, ", match[1])  # An excerpt of a guide's file, which tests/guides puts in its place.
]


def load_with_its_files(text, folder):
    """Each file that the text names is stood in for by one that holds a secret."""
    (folder / "stand-in").write_text(SECRET)
    names = r"\w*_file|tls_(?:cert|key|ca|client_ca)|root_hints|trust_anchors|expire_signing_key"
    text = re.sub(rf'(?m)^(\s*(?:{names})\s*=\s*)(?:"[^"]*"|\[[^]]*\])', r'\1"stand-in"', text)
    variables = {name: VARIABLES[name] for name in re.findall(r'env = "(\w+)"', text)}
    with mock.patch.dict(os.environ, variables):
        return load_text(text, folder / "config.toml")


def test_the_reference_is_current():
    assert (ROOT / "docs/configuration.md").read_text("utf-8") == reference.page(), reference.__doc__


@pytest.mark.parametrize("text", EXAMPLES)
def test_examples_in_the_manual_load(text, tmp_path):
    assert load_with_its_files(text, tmp_path) != load_with_its_files("", tmp_path)


def test_the_example_file_serves_a_sample_zone():
    config = load(ROOT / "config.toml.example", needs_zone_files=True)
    assert len(config.zones) == 1 and not list(advice.warnings(config))


def test_the_example_file_loads_with_everything_switched_on(tmp_path):
    config = load_with_its_files(re.sub(r"(?m)^#(?=\S)", "", (ROOT / "config.toml.example").read_text()), tmp_path)
    assert len(config.zones) == 4 and config.resolver and not list(advice.warnings(config))
