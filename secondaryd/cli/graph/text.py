"""A transfer graph as an indented tree, and in Graphviz's language."""

from collections.abc import Iterator

from secondaryd.cli.terminal import table
from secondaryd.control.web.drawing import COLOURS
from secondaryd.report.graph import Edge, Graph
from secondaryd.report.health import Health
from secondaryd.report.readable import printable

_VERBS = {"transfer": "", "flush": "flushes ", "share": "shares with "}
_STYLES = {"transfer": "solid", "flush": "dashed", "share": "dotted"}


def to_text(graph: Graph) -> str:
    """Each node is described once, where it is nearest to a primary. Other links to it only name it."""
    roots = graph.roots()
    parents: dict[str, str | None] = dict.fromkeys(roots)
    for key in graph.depths(roots):
        for edge in graph.outgoing(key):
            parents.setdefault(edge.target, key)
    rows = []
    for root in roots:
        rows += [(graph.nodes[root].title, ", ".join(graph.nodes[root].lines)), *_branches(graph, parents, [root], "")]
    return "\n".join(table(rows))


def _branches(graph: Graph, parents: dict[str, str | None], path: list[str], indent: str) -> Iterator[tuple[str, str]]:
    edges = graph.outgoing(path[-1])
    for edge in edges:
        node, is_last = graph.nodes[edge.target], edge is edges[-1]
        is_home = parents[edge.target] == edge.source
        loops = edge.kind == "transfer" and edge.source in graph.depths([edge.target])
        words = ", ".join(node.lines) if is_home else "(closes a loop)" if loops else ""
        if edge.error and edge.error not in words:
            words = f"{words} [link fails: {edge.error}]".lstrip()
        yield f"{indent}{'└' if is_last else '├'}─▶ {_VERBS[edge.kind]}{node.title}", words
        if is_home:
            yield from _branches(graph, parents, [*path, edge.target], indent + ("    " if is_last else "│   "))


def to_dot(graph: Graph, title: str) -> str:
    ids = {key: f"n{number}" for number, key in enumerate(graph.nodes)}
    lines = [f"digraph {_quoted(title)} {{", "  rankdir=LR;", '  node [shape=box, fontname="sans-serif"];']
    for key, node in graph.nodes.items():
        style = "rounded" if node.is_cache else "solid"
        label = _quoted(node.title, *node.lines)
        lines.append(f'  {ids[key]} [label={label}, color="{COLOURS[node.health]}", style={style}];')
    lines += [f"  {ids[edge.source]} -> {ids[edge.target]} [{_edge_attributes(edge)}];" for edge in graph.edges]
    return "\n".join([*lines, "}"])


def _edge_attributes(edge: Edge) -> str:
    failure = f', color="{COLOURS[Health.CRITICAL]}", label={_quoted(edge.error)}' if edge.error else ""
    return f"style={_STYLES[edge.kind]}{failure}"


def _quoted(*lines: str) -> str:
    """Graphviz reads both backslash escapes and HTML entities in a label."""
    escaped = (printable(line).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines)
    return '"' + "\\n".join(escaped) + '"'
