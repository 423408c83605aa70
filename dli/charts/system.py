"""Charts of the user's own system: the limits, the schedules, and what was measured."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dli.charts.look import DANGER, PALETTE, Chart, Trace, colour, figure, idle, line, plain, shown
from dli.charts.steps import Course, over_steps
from dli.numerics.arrays import Matrix, Vector
from dli.record.loads import BOUNDS, part_names

# Each of an agent's first measurements has a chart.
MEASUREMENTS = 6
# Up to so many limits each have a bar of their own.
_BARS = 200
# A bound that is so many times the largest load would flatten the loads, and is not drawn.
_FAR = 10


class Series(NamedTuple):
    """`values` has an entry for each of `steps`."""

    steps: Vector
    values: Any


@dataclass(frozen=True)
class System:
    """What is known of one run. The agents in `shown` are the ones that get a line."""

    course: Course
    ids: Sequence[str]
    # The scenario's `labels`.
    labels: Mapping[str, Any]
    # At the last step: each agent's block, and the limits' loads and prices.
    blocks: Sequence[Vector] | None
    loads: Matrix | None
    prices: Vector | None
    # By step: the loads by limit; and the first decisions and the measurements, by shown agent.
    past_loads: Series | None
    decisions: Series | None
    measured: Series | None

    def label(self, key: str, default: str, at: int | None = None) -> str:
        given = self.labels.get(key, "")
        if at is not None:
            given = given[at] if at < len(given) else ""
        return plain(given or default)

    @property
    def names(self) -> list[str]:
        return [plain(self.ids[agent], 24) for agent in shown(len(self.ids))]


def first_values(rows: Sequence[Matrix], count: int) -> Any:
    """An array by step, agent and value, from each agent's rows. What it lacks is NaN."""
    values = np.full((len(rows[0]), len(rows), count), np.nan)
    for agent, own in enumerate(rows):
        values[:, agent, : own.shape[1]] = own[:, :count]
    return values


def system_charts(system: System, points: int) -> dict[str, Chart]:
    """In a closed loop, the course of the run comes before its last plan."""
    charts = {"paths": _paths(system), **dict(_past_loads(system, points))}
    acts = system.past_loads or system.measured
    if acts and system.decisions:
        y = system.label("decision", "first value of the block")
        charts["applied"] = _by_agent(system, system.decisions, 0, "Applied decisions", y, points)
    count = min(len(system.labels.get("measured", ())) or MEASUREMENTS, MEASUREMENTS)
    for at in range(count if system.measured else 0):
        assert system.measured
        y = system.label("measured", f"value {at}", at)
        chart = _by_agent(system, system.measured, at, f"Measured: {y}", y, points)
        charts[_numbered("measured", at)] = chart
    if not (system.past_loads and (system.loads is None or len(system.loads) == 1)):
        charts["limits"] = _limits(system, points)
    charts["prices"] = _prices(system, points)
    if not acts or system.labels.get("slot"):
        charts["schedules"] = _schedules(system, points)
    drawn = {name: chart for name, chart in charts.items() if chart}
    for name in [name for name in drawn if name in ("paths", "load", "limits")][:1]:
        drawn[name]["layout"]["meta"]["large"] = True
    return drawn


def _numbered(name: str, at: int) -> str:
    return f"{name}_{at}" if at else name


def _places(system: System, count: int, kind: str) -> tuple[Vector, dict[str, Any]]:
    """Where the limits or a block's values lie on the x axis, and that axis."""
    x = np.arange(count, dtype=np.float64)
    if (slot := system.labels.get("slot")) and count > 1:
        unit, name = next((u, n) for u, n in _TIMES if count * slot >= 2 * u or u == 1)
        return x * slot / unit, {"title": {"text": f"time ({name})"}}
    axis: dict[str, Any] = {"title": {"text": kind}, "tickformat": ",d"}
    if kind == "limit" and count <= len(system.labels.get("limits", ())):
        names = [system.label("limits", "", at) for at in range(count)]
        return x, {"title": {"text": ""}, "tickvals": x, "ticktext": names}
    return x, axis | ({"dtick": 1} if count <= 8 else {})


_TIMES = ((3600, "h"), (60, "min"), (1, "s"))


def _limits(system: System, points: int) -> Chart | None:
    if (loads := system.loads) is None:
        return None
    x, axis = _places(system, len(loads), "limit")
    note = "At the last step: each agent's part, stacked."
    chart = _stacked(system, x, loads, "Load on the shared limits", note, points)
    chart["layout"]["xaxis"] |= axis
    return chart


def _past_loads(system: System, points: int) -> Iterator[tuple[str, Chart]]:
    """Of a schedule, only the first slot is applied."""
    if not system.past_loads:
        return
    steps, loads = system.past_loads
    count = 1 if system.labels.get("slot") else loads.shape[1]
    for at in range(count):
        name = system.label("limits", f"limit {at}" if count > 1 else "the limit", at)
        note = "What was applied, against the limit as it was known when the agents decided."
        chart = _stacked(system, steps, loads[:, at], f"Load on {name}", note, points, bars=False)
        chart["layout"]["xaxis"]["title"]["text"] = "step"
        yield _numbered("load", at), over_steps(chart, [system.course])


def _stacked(
    system: System, x: Vector, loads: Matrix, title: str, note: str, points: int, bars: bool = True
) -> Chart:
    parts, traces = loads[:, BOUNDS:], []
    total, bars = parts.sum(axis=1), bars and len(x) <= _BARS
    # Stacked series must share their places. The total's own line keeps the spikes.
    kept = np.unique(np.linspace(0, len(x) - 1, min(len(x), points)).round().astype(np.int64))
    for at, name in enumerate(part_names(system.ids)):
        trace: Trace = {"x": x[kept], "y": parts[kept, at], "name": plain(name, 24)}
        if bars:
            traces.append(trace | {"type": "bar", "marker": {"color": colour(at)}})
            continue
        area = {"type": "scatter", "mode": "none", "fillcolor": colour(at), "legendgroup": str(at)}
        trace["line"] = {"shape": "hvh"}
        for sign in (1, -1) if (parts < 0).any() else (1,):
            side = {"y": sign * np.maximum(sign * trace["y"], 0), "stackgroup": str(sign)}
            traces.append(trace | area | side | {"showlegend": sign > 0})
    if (parts < -1e-6 * np.abs(parts).max()).any() or len(kept) < len(x):
        traces.append(_level(x, total, "total", "black", "solid", points, bars))
    reach = _FAR * (np.nanmax(np.abs(parts).sum(axis=1), initial=0.0) or np.inf)
    bounds = [np.where(np.abs(bound) < reach, bound, np.nan) for bound in loads.T[:BOUNDS]]
    for at, bound in enumerate(each for each in bounds if np.isfinite(each).any()):
        level = _level(x, bound, "limit", DANGER, "dash", points, bars)
        traces.append(level | {"showlegend": not at})
    chart = figure(traces, title, y=system.label("total", "total"), note=note)
    gap = 0.2 if len(x) <= 24 else 0
    chart["layout"] |= {"barmode": "relative", "bargap": gap, "showlegend": True}
    return chart


def _level(x: Vector, y: Vector, name: str, ink: str, dash: str, points: int, bars: bool) -> Trace:
    """A line that is level across each bar."""
    if bars:
        half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
        x, y = np.add.outer(x, [-half, half]).ravel(), np.repeat(y, 2)
    trace = line(x, y, name, ink, dash, points)
    trace["line"]["shape"], trace["mode"] = "hvh", "lines"
    return trace


def _prices(system: System, points: int) -> Chart | None:
    if system.prices is None or not len(system.prices):
        return None
    x, axis = _places(system, len(system.prices), "limit")
    trace = line(x, system.prices, "price", colour(0), points=points)
    if len(x) <= _BARS:
        trace = {"type": "bar", "x": x, "y": system.prices, "marker": {"color": colour(0)}}
    note = "At the last step. Positive at an upper limit, negative at a lower, zero with slack."
    y = system.label("price", "cost per unit")
    chart = figure([trace], "Prices of the shared limits", y=y, note=note)
    chart["layout"]["xaxis"] |= axis
    chart["layout"]["yaxis"]["rangemode"] = "tozero"
    return idle(chart, not system.prices.any())


def _schedules(system: System, points: int) -> Chart | None:
    """For a solver's answer. Blocks of one value are drawn as a bar for each agent."""
    if not system.blocks or not (system.course.knows("residual") or system.labels.get("slot")):
        return None
    blocks, y = [system.blocks[a] for a in shown(len(system.ids))], system.label("decision", "u")
    x, axis = _places(system, max(map(len, blocks)), "value in the block")
    traces = [
        line(x[: len(block)], block, name, colour(at), points=points)
        for at, (name, block) in enumerate(zip(system.names, blocks, strict=True))
    ]
    for trace in traces if system.labels.get("slot") else ():
        trace["line"]["shape"], trace["mode"] = "hvh", "lines"
    if len(x) == 1:
        places, colours = np.arange(len(blocks)), {"color": PALETTE[: len(blocks)]}
        traces = [{"type": "bar", "x": places, "y": np.concatenate(blocks), "marker": colours}]
        axis = {"title": {"text": "agent"}, "tickvals": places, "ticktext": system.names}
    chart = figure(traces, "Each agent's decision", y=y, note="At the last step." + _some(system))
    chart["layout"]["xaxis"] |= axis
    return chart


def _by_agent(
    system: System, series: Series, at: int, title: str, y: str, points: int
) -> Chart | None:
    traces = [
        line(series.steps, values, name, colour(agent), points=points)
        for agent, (name, values) in enumerate(
            zip(system.names, series.values[:, :, at].T, strict=True)
        )
        if np.isfinite(values).any()
    ]
    if not traces:
        return None
    chart = figure(traces, title, "step", y, note=_some(system).strip())
    chart["layout"]["showlegend"] = True
    return over_steps(chart, [system.course])


def _paths(system: System) -> Chart | None:
    kind = system.labels.get("paths")
    if not (series := {"decisions": system.decisions, "measured": system.measured}.get(kind or "")):
        return None
    traces = []
    for agent, name in enumerate(system.names):
        x, y = series.values[:, agent, :2].T
        ends = {"size": np.where(np.arange(len(x)) == len(x) - 1, 10, 0), "opacity": 1}
        style = {"mode": "lines+markers", "marker": ends, "line": {"color": colour(agent)}}
        traces.append({"type": "scatter", "x": x, "y": y, "name": name, **style})
    names = [system.label("measured", each, at) for at, each in enumerate("xy")]
    x_title, y_title = names if kind == "measured" else ("x", "y")
    chart = figure(
        traces, "Paths", x_title, y_title, note="A dot is the last place." + _some(system)
    )
    chart["layout"]["yaxis"]["scaleanchor"] = "x"
    return chart


def _some(system: System) -> str:
    count, drawn = len(system.ids), len(system.names)
    return f" {drawn} of {count:,} agents, evenly spread." if drawn < count else ""
