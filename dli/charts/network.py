"""The graph, with agents coloured by error and edges weighted by traffic."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from dli.charts.look import DANGER, INK, MUTED, WARNING, Chart, Trace, colour, figure, plain
from dli.charts.positions import positions
from dli.graphs.graph import Edge, Graph
from dli.numerics.arrays import Indices, Vector

# More edges than this are a grey blot, and more names than this overlap.
_EDGES, _LABELS = 6000, 24
# Where there are more, an edge's hover text would hide the agents'.
_HOVERED_EDGES = 150
# A trace has one line width, so edges fall into this many classes of traffic.
_WIDTHS = 6
_ERROR_SCALE = ((0, "#e3f1f4"), (0.35, "#7cc0cf"), (0.7, "#2f73b0"), (1, "#2b1d68"))
_TROUBLE = {
    "awaited": ("circle-open", WARNING),
    "missing": ("square-open", DANGER),
    "absent": ("x-thin-open", MUTED),
}


class NetworkChart:
    """Lays a graph out once, and draws it in any state."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._places = positions(graph)
        sample = np.linspace(0, len(graph.edges) - 1, min(len(graph.edges), _EDGES))
        self._drawn = sample.round().astype(np.int64)
        self._ends = np.array([graph.edges[edge] for edge in self._drawn])
        self._names = [plain(name) for name in graph.ids]
        self._size = float(np.clip(100 / np.sqrt(len(graph)) + 3, 4, 26))

    def draw(
        self,
        errors: Vector,
        edge_bytes: Vector,
        trouble: Mapping[str, Collection[int]],
        cut: Collection[Edge] = (),
    ) -> Chart:
        """`edge_bytes` follows the graph's edges; `trouble` lists agents by their state."""
        traces = [*self._edges(edge_bytes[self._drawn], trouble.get("absent", ()), cut)]
        traces += [self._agents(errors), *self._rings(trouble)]
        chart = figure(traces, "Agents and links", note=self._note(errors, edge_bytes))
        chart["layout"]["meta"]["large"] = len(self._graph) > _LABELS
        chart["layout"] |= {
            "xaxis": {"visible": False},
            "yaxis": {"visible": False},
            "margin": {"l": 16, "r": 16, "b": 16},
            "showlegend": True,
            "legend": {"itemsizing": "constant"},
            "annotations": self._labels(sorted({*chain(*trouble.values())})),
        }
        return chart

    def _note(self, errors: Vector, edge_bytes: Vector) -> str:
        notes = []
        if np.isfinite(errors).any():
            exact = not np.nan_to_num(errors).any()
            notes.append("Every replica is exact." if exact else "Colour: each replica's error.")
        if edge_bytes.any():
            notes.append("Width: bytes sent along the edge.")
        if len(self._drawn) < len(edge_bytes):
            notes.append(f"{_EDGES:,} of {len(edge_bytes):,} edges are drawn.")
        return " ".join(notes)

    def _edges(
        self, edge_bytes: Vector, absent: Collection[int], cut: Collection[Edge]
    ) -> Iterator[Trace]:
        idle = np.isin(self._ends, list(absent)).any(axis=1)
        if cut:
            keys = (len(self._graph), 1)
            idle |= np.isin(self._ends @ keys, np.array(list(cut)) @ keys)
        widest = float(np.clip(14 / np.sqrt(len(edge_bytes) + 1), 1.6, 5))
        classes = np.rint(_WIDTHS * edge_bytes / max(edge_bytes.max(), 1)).clip(1)
        for share in range(1, _WIDTHS + 1):
            if len(edges := np.flatnonzero((classes == share) & ~idle)):
                style = {"color": "rgba(120,133,153,0.5)", "width": widest * share / _WIDTHS}
                yield self._lines(edges, style)
        if idle.any():
            style = {"color": DANGER, "width": 1, "dash": "dot"}
            yield self._lines(np.flatnonzero(idle), style) | {"name": "unused", "showlegend": True}
        if len(edge_bytes) <= _HOVERED_EDGES:
            yield self._traffic(edge_bytes)

    def _lines(self, edges: Indices, style: Mapping[str, object]) -> Trace:
        path = np.full((len(edges), 3, 2), np.nan)
        path[:, :2] = self._places[self._ends[edges]]
        x, y = path.reshape(-1, 2).T
        quiet = {"hoverinfo": "skip", "showlegend": False}
        return {"type": "scatter", "mode": "lines", "x": x, "y": y, "line": style, **quiet}

    def _traffic(self, edge_bytes: Vector) -> Trace:
        """Lines have no hover text, so each edge gets an unseen point in its middle."""
        x, y = self._places[self._ends].mean(axis=1).T
        return {
            "type": "scatter",
            "mode": "markers",
            "x": x,
            "y": y,
            "marker": {"opacity": 0, "size": 4, "color": MUTED},
            "text": [f"{self._names[a]} – {self._names[b]}" for a, b in self._ends.tolist()],
            "customdata": edge_bytes,
            "hovertemplate": "%{text}<br>%{customdata:.3~s}B both ways<extra></extra>",
            "showlegend": False,
        }

    def _agents(self, errors: Vector) -> Trace:
        known = np.isfinite(errors)
        marker = {"size": self._size, "color": colour(4), "line": {"color": INK, "width": 0.6}}
        if errors[known].any():
            marker |= {
                "color": np.where(known, errors, np.nan),
                "opacity": np.where(known, 1, 0.15),
                "colorscale": _ERROR_SCALE,
                # From the least error, so that a difference shows, unless it is mere rounding.
                "cmin": float(min(errors[known].min(), 0.9 * errors[known].max())),
                "cmax": float(errors[known].max()),
                "colorbar": {
                    "title": {"text": "replica<br>error", "font": {"color": MUTED}},
                    "thickness": 10,
                    "outlinewidth": 0,
                    "tickformat": ".3~g",
                    "lenmode": "pixels",
                    "len": 220,
                    "nticks": 5,
                },
            }
        texts = [
            f"{name}<br>replica error {error:.3g}" if shown else name
            for name, error, shown in zip(self._names, errors.tolist(), known, strict=True)
        ]
        style = {"name": "agents", "marker": marker, "showlegend": False}
        return self._points(range(len(errors))) | style | {"hovertext": texts, "hoverinfo": "text"}

    def _rings(self, trouble: Mapping[str, Collection[int]]) -> Iterator[Trace]:
        for state, agents in trouble.items():
            if agents:
                symbol, tint = _TROUBLE[state]
                ring = {"symbol": symbol, "size": self._size + 9, "line": {"width": 2.5}}
                style = {"name": state, "marker": ring | {"color": tint}, "hoverinfo": "skip"}
                yield self._points(sorted(agents)) | style

    def _points(self, agents: Sequence[int]) -> Trace:
        x, y = self._places[agents].T
        return {"type": "scatter", "mode": "markers", "x": x, "y": y, "cliponaxis": False}

    def _labels(self, troubled: Sequence[int]) -> list[dict[str, object]]:
        """Everyone's name where there is room, and otherwise those of a few in trouble."""
        named = range(len(self._graph)) if len(self._graph) <= _LABELS else troubled
        return [
            {
                "text": plain(self._graph.ids[agent], 20),
                "x": float(self._places[agent, 0]),
                "y": float(self._places[agent, 1]),
                # Outward, where fewer edges run.
                "yshift": math.copysign(self._size / 2 + 15, self._places[agent, 1]),
                "showarrow": False,
                "bgcolor": "rgba(255,255,255,0.8)",
            }
            for agent in (named if len(named) <= _LABELS else ())
        ]
