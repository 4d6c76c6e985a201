"""The comparison must overlook only what varies, or the guides could drift unnoticed."""

import pytest

from tests.guides.page import actions, patched
from tests.guides.reader import shows


@pytest.mark.parametrize(
    ("shown", "output", "agree"),
    [
        (["expires in  6d 23h"], "expires in 7d\n", True),
        (["...", "ok"], "one\ntwo\nok\n", True),
        (["...", "ok"], "ok\nbut\n", False),
        ([], "a warning\n", False),
        (["serial 2041"], "serial 2042\n", False),
        (["198.51.100.80"], "198.51.100.81\n", False),
        (["198.51.100.80"], "203.0.113.80\n", False),
        (["example.com  current"], "example.com  retrying\n", False),
    ],
)
def test_output_is_compared(shown, output, agree):
    assert shows(shown, output) == agree


def test_a_diff_must_fit_in_one_place():
    assert patched("a\nb\nc\n", ["-a", " ...", " c", "+d"]) == "b\nc\nd\n"
    for text in "b\n", "a\nb\na\n":
        with pytest.raises(AssertionError):
            patched(text, ["-a"])


@pytest.mark.parametrize("stray", ["ns1# secondaryd reload", "# On ns1, save as config.toml"])
def test_only_an_example_may_stand_outside_the_steps(tmp_path, stray):
    page = tmp_path / "page.md"
    steps = "# Title\n\n1. Look.\n\n   ```console\n   $ secondaryd status\n   ```\n\n"
    page.write_text(steps + "```toml\n[http]\n```\n")
    assert [action.subject for action in actions(page)] == ["secondaryd status"]
    page.write_text(steps + f"```text\n{stray}\n```\n")
    with pytest.raises(AssertionError, match="is in no step"):
        actions(page)
