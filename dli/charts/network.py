"""The graph, with agents coloured by error and edges weighted by traffic."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from dli.arrays import Indices, Vector
from dli.charts.look import DANGER, INK, MUTED, WARNING, Chart, Trace, colour, figure, plain
from dli.charts.positions import positions
from dli.graph import Edge, Graph

# More edges than this are a grey blot, and more names than this overlap.
_EDGES, _LABELS = 1500, 24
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
        self._ends = np.array(graph.edges)
        self._names = [plain(name) for name in graph.ids]
        self._labels = [plain(name, 20) for name in graph.ids]
        self._size = float(np.clip(130 / np.sqrt(len(graph)), 5, 28))

    def draw(
        self,
        errors: Vector,
        edge_bytes: Vector,
        trouble: Mapping[str, Collection[int]],
        cut: Collection[Edge] = (),
    ) -> Chart:
        """`edge_bytes` follows the graph's edges; `trouble` is who is awaited, missing or absent."""
        drawn = np.arange(len(self._ends))
        notes = ["Colour: each replica's error."] if np.isfinite(errors).any() else []
        notes += ["Width: bytes sent along the edge."] if edge_bytes.any() else []
        if len(drawn) > _EDGES:
            ranks = np.linspace(0, len(drawn) - 1, _EDGES).astype(np.int64)
            drawn = np.argsort(edge_bytes, kind="stable")[ranks]
            notes.append(f"{_EDGES:,} of {len(self._ends):,} edges are drawn.")
        idle = np.isin(self._ends[drawn], list(trouble.get("absent", ()))).any(axis=1)
        if cut:
            keys = (len(self._graph), 1)
            idle |= np.isin(self._ends[drawn] @ keys, np.array(list(cut)) @ keys)
        traces = [*self._edges(drawn[~idle], edge_bytes)]
        if idle.any():
            style = {"color": DANGER, "width": 1, "dash": "dot"}
            traces.append(self._lines(drawn[idle], style) | {"name": "unused", "showlegend": True})
        traces += [self._traffic(drawn, edge_bytes), self._agents(errors), *self._rings(trouble)]
        chart = figure(traces, "Agents and links", note=" ".join(notes))
        chart["layout"] |= {
            "xaxis": {"visible": False},
            "yaxis": {"visible": False},
            "margin": {"l": 24, "r": 24, "b": 16},
            "showlegend": True,
            "legend": {"itemsizing": "constant"},
        }
        return chart

    def _edges(self, drawn: Indices, edge_bytes: Vector) -> Iterator[Trace]:
        widest = float(np.clip(14 / np.sqrt(len(drawn) + 1), 1.6, 5))
        classes = np.ceil(_WIDTHS * edge_bytes[drawn] / max(edge_bytes.max(), 1)).clip(1)
        for share in range(1, _WIDTHS + 1):
            if (classes == share).any():
                style = {"color": "rgba(120,133,153,0.5)", "width": widest * share / _WIDTHS}
                yield self._lines(drawn[classes == share], style)

    def _lines(self, edges: Indices, style: Mapping[str, object]) -> Trace:
        path = np.full((len(edges), 3, 2), np.nan)
        path[:, :2] = self._places[self._ends[edges]]
        x, y = path.reshape(-1, 2).T
        quiet = {"hoverinfo": "skip", "showlegend": False}
        return {"type": "scatter", "mode": "lines", "x": x, "y": y, "line": style, **quiet}

    def _traffic(self, drawn: Indices, edge_bytes: Vector) -> Trace:
        """Lines have no hover text, so each edge gets an unseen point in its middle."""
        ends = self._ends[drawn]
        x, y = self._places[ends].mean(axis=1).T
        return {
            "type": "scatter",
            "mode": "markers",
            "x": x,
            "y": y,
            "marker": {"opacity": 0, "size": 4, "color": MUTED},
            "text": [f"{self._names[a]} – {self._names[b]}" for a, b in ends.tolist()],
            "customdata": edge_bytes[drawn],
            "hovertemplate": "%{text}<br>%{customdata:.3~s}B both ways<extra></extra>",
            "showlegend": False,
        }

    def _agents(self, errors: Vector) -> Trace:
        known = np.isfinite(errors)
        marker = {"size": self._size, "color": colour(4), "line": {"color": INK, "width": 0.6}}
        if known.any():
            marker |= {
                "color": np.where(known, errors, np.nan),
                "colorscale": _ERROR_SCALE,
                "cmin": 0,
                "cmax": float(errors[known].max()) or 1,
                "colorbar": {
                    "title": {"text": "error", "font": {"color": MUTED}},
                    "thickness": 10,
                    "outlinewidth": 0,
                    "tickformat": ".2~e",
                    "nticks": 5,
                },
            }
        texts = [
            f"{name}<br>error {error:.3g}" if shown else name
            for name, error, shown in zip(self._names, errors.tolist(), known, strict=True)
        ]
        everyone = self._points(list(range(len(errors))), len(errors) <= _LABELS)
        hover = {"hovertext": texts, "hoverinfo": "text"}
        return everyone | hover | {"name": "agents", "marker": marker, "showlegend": False}

    def _rings(self, trouble: Mapping[str, Collection[int]]) -> Iterator[Trace]:
        named = sum(map(len, trouble.values())) <= _LABELS < len(self._graph)
        for state, agents in trouble.items():
            if agents:
                symbol, tint = _TROUBLE[state]
                ring = {"symbol": symbol, "size": self._size + 9, "line": {"width": 2.5}}
                style = {"name": state, "marker": ring | {"color": tint}, "hoverinfo": "skip"}
                yield self._points(sorted(agents), named) | style

    def _points(self, agents: list[int], named: bool) -> Trace:
        x, y = self._places[agents].T
        trace = {"type": "scatter", "mode": "markers", "x": x, "y": y, "cliponaxis": False}
        if not named:
            return trace
        # Outward, where fewer edges run.
        sides = ["top center" if height >= 0 else "bottom center" for height in y]
        labels = [self._labels[agent] for agent in agents]
        return trace | {"mode": "markers+text", "text": labels, "textposition": sides}
