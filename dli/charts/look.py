"""What all charts have in common: colours, layout, lines, and names that stay text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dli.charts.thinning import thin

# A figure, or one trace of it, in Plotly's format. Series are numpy arrays.
Chart: TypeAlias = dict[str, Any]
Trace: TypeAlias = dict[str, Any]

# The first six stay apart under the common kinds of colour blindness.
PALETTE = (
    *("#0b6bb5", "#d9620b", "#0c9a73", "#c4649f", "#58aee0", "#e0a309"),
    *("#5b4aa8", "#8a5a3c", "#7f9a1d", "#b3263e", "#1d7f8c", "#687384"),
)
INK, MUTED, FAINT = "#1c2430", "#687384", "#e6e9ee"
WARNING, DANGER = "#d98a00", "#c62828"
# A line is thinned to this many points, which is more than a chart has pixels.
POINTS = 2000

_DASHES = ("solid", "9px,6px", "2px,5px", "12px,4px,2px,4px", "4px,9px")
_AXIS = {
    "gridcolor": FAINT,
    "linecolor": "#b9c0cb",
    "showline": True,
    "zeroline": False,
    "automargin": True,
    "ticklabelstandoff": 3,
    "exponentformat": "power",
    "title": {"standoff": 8, "font": {"size": 12, "color": MUTED}},
}
# For figures made with plotly.graph_objects: `go.Figure(traces, {"template": TEMPLATE})`.
TEMPLATE = {
    "layout": {
        "colorway": PALETTE,
        "font": {"family": "Helvetica, Arial, sans-serif", "size": 12, "color": INK},
        "title": {"x": 0, "xref": "container", "pad": {"l": 12}, "font": {"size": 15}},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 64, "r": 16, "t": 44, "b": 44},
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 0,
            "yref": "container",
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    }
}
# Plotly reads tags, entities, %{templates} and $TeX$ in any text, and decodes entities last.
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "%": "&#37;", "$": "&#36;"})


def plain(text: str, most: int = 60) -> str:
    """A user's text for any place in a chart, shown as written and cut to `most` characters."""
    if len(text) > most:
        # Long names tend to differ at their ends.
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.translate(_ENTITIES)


def colour(number: int) -> str:
    """The colour of the series with this number. The palette repeats."""
    return PALETTE[number % len(PALETTE)]


def line(
    x: ArrayLike, y: ArrayLike, name: str, colour: str, dash: str = "solid", points: int = POINTS
) -> Trace:
    """A series in the order of `x`. What isn't finite is a gap. Pass names through `plain`."""
    values = np.asarray(y, float)
    values = np.where(np.isfinite(values), values, np.nan)
    kept = thin(values, points)
    return {
        "type": "scatter",
        "mode": "lines" if np.isfinite(values).sum() > 12 else "lines+markers",
        "x": np.asarray(x, float)[kept],
        "y": values[kept],
        "name": name,
        "line": {"color": colour, "dash": dash, "width": 1.8},
    }


def figure(
    traces: Sequence[Trace],
    title: str,
    x: str = "",
    y: str = "",
    *,
    log_x: bool = False,
    log_y: bool = False,
    note: str = "",
) -> Chart:
    """A chart in the shared look, with axes titled `x` and `y`. Pages print `note` below it."""
    layout = {
        "template": TEMPLATE,
        "title": {"text": title},
        "xaxis": {"title": {"text": x}, **(log_scale(traces, "x") if log_x else {})},
        "yaxis": {"title": {"text": y}, **(log_scale(traces, "y") if log_y else {})},
        "meta": {"note": note},
    }
    return {"data": list(traces), "layout": layout}


def shown(count: int) -> list[int]:
    """Which of so many series get a line: all, or as many as have colours, spread evenly."""
    return list(map(round, np.linspace(0, count - 1, min(count, len(PALETTE)))))


def idle(chart: Chart | None, is_idle: bool) -> Chart | None:
    """Marks a chart that has only zeros. Pages leave it out, and programs still find it."""
    if chart and is_idle:
        chart["layout"]["meta"]["idle"] = True
    return chart


def worth_showing(charts: Mapping[str, Chart | None]) -> dict[str, Chart]:
    return {name: c for name, c in charts.items() if c and "idle" not in c["layout"]["meta"]}


def log_scale(traces: Sequence[Trace], axis: str) -> dict[str, Any]:
    """An axis with few ticks. Left alone, Plotly labels 2 to 9 in each decade, one over another."""
    values = np.concatenate([[], *(np.asarray(t[axis], float) for t in traces if axis in t)])
    values = values[np.isfinite(values) & (values > 0)]
    decades = float(np.ptp(np.log10(values))) if len(values) else 0.0
    if decades < 2:
        return {"type": "log", "nticks": 3, "tickformat": ".3~g"}
    return {"type": "log", "dtick": math.ceil(decades / 6)}


def run_line(x: ArrayLike, y: ArrayLike, name: str, number: int, points: int = POINTS) -> Trace:
    """The line of one of several runs. Later ones are dashed, so that none hides another."""
    dash = _DASHES[number % len(_DASHES)]
    return line(x, y, plain(name), colour(number), dash, points)
