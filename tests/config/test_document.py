import tomllib
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from secondaryd.config.document import parse
from secondaryd.config.lines import LineIndex
from secondaryd.config.load import ConfigError, load_text, sections
from secondaryd.config.setting import settings_of

PIECES = st.sampled_from(
    [
        *('[zones."a"]', '[zones."b"] # note', '[zones."c"]', "[zones.a]", "[zones]", '[zones."b".groups]', "[server]"),
        *('[zones."d"] x = 1', '  [zones."e"]', "[[zones.c.list]]", "zones = {}", "zones.b.x = 1", "b.y = 2", "x = 1"),
        *("groups.g = 1", "y = [", '["zones"],', "]", 's = """', '"""', "", "# [zones]", "[[zones]]"),
    ]
)
VALUES = st.sampled_from(
    [
        *("0", "-1", "1e400", "true", "2020-01-01", '""', '"a"', '"::1"', '"\\u0000"', '"1h"', '"."', '"~nobody/x"'),
        *("[]", "[[]]", "[{}]", '["a", 1]', "{}", '{ a = "a" }', "{ a = {} }", '"ü\\\\"', "[", '"', f'"{"x" * 300}"'),
    ]
)


@settings(max_examples=1500)
@given(st.lists(PIECES, max_size=8))
def test_parsing_zone_by_zone_agrees_with_parsing_whole(lines):
    text = "\n".join(lines)
    document, errors = parse(text)
    try:
        expected = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        assert errors
    else:
        assert (document, errors) == (expected, [])


@st.composite
def tables(draw):
    heading, cls = draw(st.sampled_from(list(sections())))
    names = draw(st.lists(st.sampled_from([*settings_of(cls), "file"]), max_size=4, unique=True))
    return "\n".join([heading.replace("NAME", "a"), *(f"{name} = {draw(VALUES)}" for name in names)])


@settings(max_examples=400)
@given(st.lists(tables(), max_size=3))
def test_any_value_for_any_setting_loads_or_is_reported_with_a_line(parts):
    try:
        assert load_text("\n".join(parts), Path("config.toml")).path
    except ConfigError as error:
        assert all(problem.line for problem in error.problems)


def test_lines_of_keys_and_items():
    lines = LineIndex(
        'a = """\n[x]\n"""\n[t."q.r"]\nb.c = [\n  [1,\n 2], { d = 1.5 },\n]\n[[u]]\n[[u]]\n[u.v]\n\'w\' = 1'
    )
    assert lines.of(("x",)) is None
    assert lines.of(("t", "q.r", "absent")) == 4
    assert lines.of(("t", "q.r", "b", "c", 0, 1)) == lines.of(("t", "q.r", "b", "c", 1, "d")) == 7
    assert (lines.of(("u", 0)), lines.of(("u", 1)), lines.of(("u", 1, "v", "w"))) == (9, 10, 12)
