"""A transfer graph as SVG: one column for each hop from the primary."""

import math
import re
import textwrap
from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from secondaryd.control.web.markup import element
from secondaryd.report.graph import Edge, Graph, Node
from secondaryd.report.health import Health
from secondaryd.report.readable import moment

WIDTH, HEIGHT, COLUMN_GAP, ROW_GAP, MARGIN = 224, 80, 48, 14, 4
_LANE = 10
_TITLE_CHARACTERS, _LINE_CHARACTERS, _LINES = 24, 32, 3
_INK, _SOFT = "#1c2430", "#566070"
COLOURS = {Health.OK: "#1a8a4a", Health.WARNING: "#c77700", Health.CRITICAL: "#d1352b", None: "#8792a2"}
_DASHES = {"transfer": None, "flush": "6 4", "share": "2 3"}
_BOX_MEANINGS = {Health.OK: "well", Health.WARNING: "needs attention", Health.CRITICAL: "failing", None: "not known"}
_LINK_MEANINGS = {"transfer": "zone transfer", "flush": "cache flush", "share": "cache sharing"}
_KEY_WIDTH, _KEY_HEIGHT, _PADDING, _HEADING = 134, 22, 20, 56


class _Box(NamedTuple):
    column: int
    x: float
    y: float


def document(graph: Graph, title: str, drawn_at: float) -> Element:
    """A picture that stands alone, with its title, its time, a legend and a background."""
    picture, key = draw(graph, title), legend()
    (width, height), (key_width, key_height) = (
        (float(part.attrib["width"]), float(part.attrib["height"])) for part in (picture, key)
    )
    left, top = _PADDING + MARGIN, _PADDING + _HEADING
    return _svg(
        title,
        max(width, key_width, 11 * len(title)) + 2 * _PADDING,
        top + height + key_height + 2 * _PADDING,
        element("rect", width="100%", height="100%", fill="#fff"),
        element("text", title, x=left, y=_PADDING + 16, fill=_INK, font_size=17, font_weight=600),
        element("text", f"As of {moment(drawn_at)}", x=left, y=_PADDING + 36, fill=_SOFT, font_size=12),
        element("g", picture, transform=f"translate({_PADDING} {top})"),
        element("g", key, transform=f"translate({_PADDING} {top + height + _PADDING:g})"),
    )


def legend(columns: int = 5) -> Element:
    keys = [(_sample_box(COLOURS[state], 2), words) for state, words in _BOX_MEANINGS.items()]
    keys.append((_sample_box(COLOURS[None], 6), "a cache"))
    keys += [(_sample_link(COLOURS[None], _DASHES[kind]), words) for kind, words in _LINK_MEANINGS.items()]
    keys.append((_sample_link(COLOURS[Health.CRITICAL], None), "failing link"))
    placed = [_key(*divmod(number, columns), *key) for number, key in enumerate(keys)]
    return _svg("Legend", columns * _KEY_WIDTH, math.ceil(len(keys) / columns) * _KEY_HEIGHT, *placed)


def _sample_box(colour: str, rounding: int) -> Element:
    return element("rect", y=-6, width=22, height=12, rx=rounding, fill="none", stroke=colour, stroke_width=1.5)


def _sample_link(colour: str, dashes: str | None) -> Element:
    return element("path", d="M0 0 h24", stroke=colour, stroke_width=1.5, stroke_dasharray=dashes)


def _key(row: int, column: int, sample: Element, words: str) -> Element:
    text = element("text", words, x=30, y=4, fill=_SOFT, font_size=11)
    place = f"translate({MARGIN + column * _KEY_WIDTH} {(row + 0.5) * _KEY_HEIGHT:g})"
    return element("g", sample, text, transform=place, class_="key")


def draw_upright(graph: Graph, title: str) -> Element:
    """One daemon and its neighbours in a single column, for a narrow screen. The daemon is the first node."""
    own, keys = next(iter(graph.nodes)), list(graph.nodes)
    sources = [edge.source for edge in graph.edges if edge.target == own]
    boxes = {
        key: _Box(0, MARGIN + COLUMN_GAP * (key != own), MARGIN + row * (HEIGHT + ROW_GAP))
        for row, key in enumerate(dict.fromkeys([*sources, *keys]))
    }
    top, side, edges = boxes[own].y, MARGIN + COLUMN_GAP, []
    for edge in graph.edges:
        if edge.target == own:
            y = boxes[edge.source].y + HEIGHT / 2
            edges.append(_edge(edge, f"M{side} {y} H30 V{top - 7}", f"M30 {top} l-4 -8 h8 z"))
        else:
            y = boxes[edge.target].y + HEIGHT / 2
            start, y = (top, y - 16) if y < top else (top + HEIGHT, y)  # One that is also a primary is above.
            edges.append(_edge(edge, f"M16 {start} V{y} H{side - 7}", f"M{side} {y} l-8 -4 v8 z"))
    nodes = (_node(graph.nodes[key], box) for key, box in boxes.items())
    return _svg(title, side + WIDTH + MARGIN, len(boxes) * (HEIGHT + ROW_GAP), *edges, *nodes)


def draw(graph: Graph, title: str) -> Element:
    boxes = _place(graph)
    bottom = max((box.y + HEIGHT for box in boxes.values()), default=0)
    right = max((box.x + WIDTH for box in boxes.values()), default=0)
    edges, lowest = [], bottom
    for edge in graph.edges:
        source, target = boxes[edge.source], boxes[edge.target]
        if source.column - target.column > 1:
            lowest += _LANE
        if source.column >= target.column:
            right = max(right, source.x + WIDTH + COLUMN_GAP / 2)
        edges.append(_edge(edge, *_route(source, target, lowest)))
    nodes = (_node(graph.nodes[key], box) for key, box in boxes.items())
    return _svg(title, right + MARGIN, lowest + MARGIN, *edges, *nodes)


def _svg(title: str, width: float, height: float, *parts: Element) -> Element:
    return element(
        "svg",
        element("title", title),
        *parts,
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width:g} {height:g}",
        width=f"{width:g}",
        height=f"{height:g}",
        role="img",
        font_family="system-ui, sans-serif",
    )


def _place(graph: Graph) -> dict[str, _Box]:
    columns = defaultdict(list)
    for key, depth in graph.depths(graph.roots()).items():
        columns[depth].append(key)
    tallest = max(map(len, columns.values()), default=0)
    return {
        key: _Box(
            column,
            MARGIN + column * (WIDTH + COLUMN_GAP),
            MARGIN + (row + (tallest - len(keys)) / 2) * (HEIGHT + ROW_GAP),
        )
        for column, keys in columns.items()
        for row, key in enumerate(keys)
    }


def _route(source: _Box, target: _Box, lane: float) -> tuple[str, str]:
    """A path that keeps to the gaps between boxes, and its arrowhead. Backward links run below the forward ones."""
    reach = COLUMN_GAP / 2
    y1, y2 = source.y + HEIGHT / 2, target.y + HEIGHT / 2
    x2 = target.x + WIDTH
    if target.column > source.column:
        x1, x2 = source.x + WIDTH, target.x
        path = f"M{x1} {y1} C{x1 + reach} {y1} {x2 - reach} {y2} {x2 - 7} {y2}"
        return path, f"M{x2} {y2} l-8 -4 v8 z"
    y1, y2 = y1 + 10, y2 + 20
    if target.column == source.column:
        bow = x2 + (reach + 6 if y2 > y1 else reach - 2)
        path = f"M{x2} {y1} C{bow} {y1} {bow} {y2} {x2 + 7} {y2}"
    elif target.column == source.column - 1:
        path = f"M{source.x} {y1 + 10} C{source.x - reach} {y1 + 10} {x2 + reach} {y2} {x2 + 7} {y2}"
    else:
        path = f"M{source.x + WIDTH} {y1} h{reach - 6} V{lane} H{x2 + reach - 6} V{y2} H{x2 + 7}"
    return path, f"M{x2} {y2} l8 -4 v8 z"


def _edge(edge: Edge, path: str, head: str) -> Element:
    colour = COLOURS[Health.CRITICAL if edge.error else None]
    line = element("path", d=path, fill="none", stroke=colour, stroke_width=1.5, stroke_dasharray=_DASHES[edge.kind])
    title = element("title", ": ".join(filter(None, [_LINK_MEANINGS[edge.kind], edge.error])))
    return element("g", title, line, element("path", d=head, fill=colour), class_="edge")


def _node(node: Node, box: _Box) -> Element:
    colour, x = COLOURS[node.health], box.x + 12
    lines = _wrapped(node.lines)
    top = box.y + HEIGHT / 2 + 5 - 8 * len(lines)
    shape = {"x": box.x, "y": box.y, "width": WIDTH, "height": HEIGHT, "rx": 18 if node.is_cache else 5}
    return element(
        "g",
        element("title", "; ".join([node.title, *node.lines])),
        element("rect", fill="#fff", stroke=colour, stroke_width=1.5, **shape),
        element("text", _cut(node.title, _TITLE_CHARACTERS), x=x, y=top, fill=_INK, font_size=13, font_weight=600),
        *(element("text", line, x=x, y=top + 16 * row, fill=_SOFT, font_size=11) for row, line in enumerate(lines, 1)),
        class_="node",
    )


def _wrapped(lines: list[str]) -> list[str]:
    """A long line breaks after a comma if it can. What does not fit is in the box's tooltip."""
    phrases = (one for line in lines for one in (re.split("(?<=,) ", line) if len(line) > _LINE_CHARACTERS else [line]))
    rows = [row for phrase in phrases for row in textwrap.wrap(phrase, _LINE_CHARACTERS, break_on_hyphens=False)]
    if len(rows) > _LINES:
        rows[_LINES - 1 :] = [_cut(" ".join(rows[_LINES - 1 :]), _LINE_CHARACTERS)]
    return [row.removesuffix(",") for row in rows]


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
