"""The last hour as small bar charts, with one bar for each minute."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from xml.etree.ElementTree import Element

from secondaryd.control.web.markup import element
from secondaryd.report.activity import MINUTES, Chart, Minute
from secondaryd.report.readable import span

_STEP, _HEIGHT = 5, 60
_COLOURS = {
    "UDP": "blue", "TCP": "violet",
    "NOERROR": "green", "NXDOMAIN": "blue", "REFUSED": "amber", "SERVFAIL": "red",
    "in": "blue", "out": "violet", "failed refreshes": "red",
    "lag": "amber",
}  # fmt: skip


def charts(minutes: list[Minute]) -> Element:
    lags = [{"lag": minute.lag} for minute in minutes]
    has_lagged = any(minute.lag for minute in minutes)
    key = _key("lag", "oldest unconfirmed flush") if has_lagged else element("li", "no flush was seen waiting")
    return element(
        "section",
        _counted("Queries", "queries", minutes),
        _counted("Response codes", "responses", minutes),
        _counted("Transfers", "transfers", minutes),
        _chart("Fan-out lag", lags, _seconds, "", [key]),
        id="charts",
        aria_label="The last hour",
    )


def _counted(title: str, chart: Chart, minutes: list[Minute]) -> Element:
    bars = [Counter({name: n for (kind, name), n in minute.counts.items() if kind == chart}) for minute in minutes]
    totals = sum(bars, Counter[str]())
    names = [*(name for name in _COLOURS if name in totals), *sorted(totals.keys() - _COLOURS.keys())]
    keys = [_key(name, f"{_count(totals[name])} {name}") for name in names] or [element("li", "none")]
    return _chart(title, [{name: bar[name] for name in names} for bar in bars], _count, " a minute", keys)


def _chart(
    title: str, bars: Sequence[Mapping[str, float]], shown: Callable[[float], str], unit: str, keys: list[Element]
) -> Element:
    highest = max((sum(bar.values()) for bar in bars), default=0)
    picture = element(
        "svg",
        *(_bar(bar, ago, highest, shown) for ago, bar in enumerate(reversed(bars)) if any(bar.values())),
        viewBox=f"0 0 {MINUTES * _STEP} {_HEIGHT}",
        preserveAspectRatio="none",
        role="img",
        aria_label=f"{title} in the last hour: at most {shown(highest)}{unit}",
    )
    scale = element("span", f"peak {shown(highest)}{unit}" if highest else None, class_="soft")
    axis = element("div", element("span", "1 hour ago"), element("span", "now"), class_="axis")
    heading = element("div", element("h2", title), scale, class_="heading")
    return element("div", heading, picture, axis, element("ul", *keys), class_="card chart")


def _bar(parts: Mapping[str, float], ago: int, top: float, shown: Callable[[float], str]) -> Element:
    present = {name: value for name, value in parts.items() if value}
    words = ", ".join(f"{shown(value)} {name}" for name, value in present.items())
    bar = element("g", element("title", f"{f'{ago} min ago' if ago else 'This minute so far'}: {words}"))
    x, y = (MINUTES - 1 - ago) * _STEP, float(_HEIGHT)
    for name, value in present.items():
        y -= (height := value / top * _HEIGHT)
        height = max(height, 0.6)  # A few among millions still show.
        place = {"x": x, "y": f"{max(0.0, min(y, _HEIGHT - height)):.1f}", "height": f"{height:.1f}"}
        bar.append(element("rect", width=_STEP - 1, class_=_COLOURS.get(name, "grey"), **place))
    return bar


def _key(name: str, words: str) -> Element:
    return element("li", element("i", class_=_COLOURS.get(name, "grey")), words)


def _count(value: float) -> str:
    for size, letter in (1e9, "G"), (1e6, "M"):
        if value >= size:
            return f"{value / size:,.1f}{letter}"
    return f"{value:,.0f}"


def _seconds(value: float) -> str:
    return span(value) if value >= 1 else f"{value * 1000:.0f} ms"
