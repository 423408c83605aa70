"""A feeder drawn as a graph, with its buses coloured by voltage and its branches by loading."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from dli.charts.look import DANGER, INK, MUTED, WARNING, Chart, Trace, figure, plain
from dli.charts.positions import positions
from dli.graphs.graph import Graph
from dli.grid.tables import Columns
from dli.numerics.arrays import Indices, Matrix, Vector

_VOLTAGE_SCALE = (
    *((0, "#1d3f8f"), (0.25, "#6aaed6"), (0.5, "#f7f7f2")),
    *((0.75, "#f0a35e"), (1, "#8f1420")),
)
# A trace has one colour and one width, so branches fall into classes: up to this percentage.
_LOADING_CLASSES = (
    (80.0, "up to 80%", "#8d97a6", 1.6),
    (100.05, "80 to 100%", WARNING, 3),
    (np.inf, "overloaded", DANGER, 4.5),
)
# What rounds to the limit counts as inside.
_ROUNDING_PU = 1e-4


def feeder_maps(voltages: Columns, loadings: Columns, agents: Collection[str]) -> dict[str, Chart]:
    """One before and one after, with the same places and colours. `agents` are their buses."""
    # OpenDSS names a phase as in 675.2, and allows no other dot in a bus.
    owners = [node.partition(".")[0] for node in voltages.labels["bus"]]
    starts, ends = loadings.labels["from"], loadings.labels["to"]
    index = {bus: at for at, bus in enumerate(dict.fromkeys([*owners, *starts, *ends]))}
    pairs = np.array([[index[a], index[b]] for a, b in zip(starts, ends, strict=True)])
    places = _places(list(index), pairs)
    nodes = np.array([index[bus] for bus in owners])
    note = "Squares have an inverter. Distances follow hops, not the map."
    if len(set(owners)) < len(owners):
        note += " A bus with several phases shows its worst."
    charts = {}
    for time in ("before", "after"):
        traces = [
            *_branches(places[pairs], loadings.labels["branch"], loadings.numbers[time]),
            *_buses(places, nodes, np.isin(owners, list(agents)), voltages, time),
        ]
        chart = charts[f"feeder-{time}"] = figure(traces, f"The feeder {time}", note=note)
        chart["layout"] |= {
            "xaxis": {"visible": False},
            "yaxis": {"visible": False, "scaleanchor": "x"},
            "margin": {"l": 16, "r": 16, "b": 16},
            "height": 420,
            "showlegend": True,
        }
    return charts


def _places(buses: Sequence[str], pairs: Indices) -> Matrix:
    edges = [(a, b) for a, b in pairs.tolist() if a != b]
    # Islands are laid out as if they were joined.
    heads = [part[0] for part in Graph.of(buses, edges).parts()]
    return positions(Graph.of(buses, [*edges, *pairwise(heads)]))


def _branches(ends: Matrix, names: Sequence[str], loadings: Vector) -> Iterator[Trace]:
    rated = np.isfinite(loadings)
    classes = np.searchsorted([each[0] for each in _LOADING_CLASSES], loadings)
    groups = [(~rated, "no rating", "#b9c0cb", 1.2)]
    groups += [(rated & (classes == at), *each[1:]) for at, each in enumerate(_LOADING_CLASSES)]
    for chosen, name, tint, width in groups:
        if chosen.any():
            gaps = np.full((chosen.sum(), 1, 2), np.nan)
            path = np.concatenate([ends[chosen], gaps], axis=1).reshape(-1, 2)
            style = {"name": plain(name), "line": {"color": tint, "width": width}}
            yield _points(path) | style | {"mode": "lines", "hoverinfo": "skip"}
    # Lines have no hover text, so each branch gets an unseen point in its middle.
    texts = [
        plain(name) + (f": {loading:.1f}%" if known else "")
        for name, loading, known in zip(names, loadings, rated, strict=True)
    ]
    unseen = {"marker": {"opacity": 0, "size": 4, "color": MUTED}, "showlegend": False}
    yield _points(ends.mean(axis=1)) | unseen | {"hovertext": texts}


def _buses(
    places: Matrix, nodes: Indices, controlled: np.ndarray, voltages: Columns, time: str
) -> Iterator[Trace]:
    values, lowest, highest = (voltages.numbers[name] for name in (time, "v_min", "v_max"))
    middle, half = (lowest[0] + highest[0]) / 2, (highest[0] - lowest[0]) / 2
    worst: dict[int, int] = {}
    texts: dict[int, list[str]] = {bus: [] for bus in nodes.tolist()}
    for node, bus in enumerate(nodes.tolist()):
        texts[bus].append(f"bus {plain(voltages.labels['bus'][node])}: {values[node]:.4f} p.u.")
        worst[bus] = max(worst.get(bus, node), node, key=lambda at: abs(values[at] - middle))
    shown, size = np.array(list(worst.values())), float(np.clip(70 / np.sqrt(len(worst)), 4, 14))
    marker = {
        "size": size,
        "symbol": np.where(controlled[shown], "square", "circle").tolist(),
        "color": values[shown],
        "line": {"color": INK, "width": 0.5},
        "colorscale": _VOLTAGE_SCALE,
        "cmin": middle - 2 * half,
        "cmax": middle + 2 * half,
        "colorbar": {
            "title": {"text": "p.u.", "font": {"color": MUTED}},
            "tickvals": middle + half * np.arange(-2, 3),
            "tickformat": ".4~g",
            "thickness": 10,
            "outlinewidth": 0,
            "len": 0.7,
        },
    }
    hover = ["<br>".join(texts[bus]) for bus in worst]
    style = {"name": "buses", "marker": marker, "hovertext": hover, "showlegend": False}
    yield _points(places[nodes[shown]]) | style
    if (outside := np.abs(values[shown] - middle) > half + _ROUNDING_PU).any():
        ring = {"symbol": "circle-open", "size": size + 8, "color": DANGER, "line": {"width": 1.4}}
        style = {"name": "outside the band", "marker": ring, "hoverinfo": "skip"}
        yield _points(places[nodes[shown[outside]]]) | style


def _points(places: Matrix) -> Trace:
    x, y = places.T
    quiet = {"hoverinfo": "text", "cliponaxis": False}
    return {"type": "scatter", "mode": "markers", "x": x, "y": y, **quiet}
