"""A transfer graph as SVG: one column for each hop from the primary."""

from collections import defaultdict
from typing import NamedTuple
from xml.etree.ElementTree import Element

from secondaryd.control.graph import Edge, Graph, Node
from secondaryd.control.health import Health
from secondaryd.control.web.markup import element

WIDTH, HEIGHT, COLUMN_GAP, ROW_GAP, MARGIN = 204, 62, 52, 14, 4
_LANE = 10
_TITLE_CHARACTERS, _LINE_CHARACTERS = 23, 30
COLOURS = {Health.OK: "#1a8a4a", Health.WARNING: "#c77700", Health.CRITICAL: "#d1352b", None: "#8792a2"}
_DASHES = {"transfer": None, "flush": "6 4", "share": "2 3"}


class _Box(NamedTuple):
    column: int
    x: float
    y: float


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
    width, height = right + MARGIN, lowest + MARGIN
    return element(
        "svg",
        element("title", title),
        *edges,
        *(_node(graph.nodes[key], box) for key, box in boxes.items()),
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
    title = element("title", f"{edge.kind}: {edge.error}" if edge.error else edge.kind)
    return element("g", title, line, element("path", d=head, fill=colour), class_="edge")


def _node(node: Node, box: _Box) -> Element:
    colour, x = COLOURS[node.health], box.x + 12
    lines = node.lines[:2]
    top = box.y + 36 - 8 * len(lines)
    shape = {"x": box.x, "y": box.y, "width": WIDTH, "height": HEIGHT, "rx": 18 if node.is_cache else 5}
    return element(
        "g",
        element("title", "; ".join([node.title, *node.lines])),
        element("rect", fill="#fff", stroke=colour, stroke_width=1.5, **shape),
        element("text", _cut(node.title, _TITLE_CHARACTERS), x=x, y=top, fill="#1c2430", font_size=13, font_weight=600),
        *(
            element("text", _cut(line, _LINE_CHARACTERS), x=x, y=top + 16 * row, fill="#566070", font_size=11)
            for row, line in enumerate(lines, 1)
        ),
        class_="node",
    )


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
