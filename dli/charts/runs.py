"""The charts of recorded runs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from dli.charts.costs import time_chart
from dli.charts.decisions import Decisions, Followed, decision_charts
from dli.charts.look import POINTS, Chart, colour, plain, shown
from dli.charts.network import NetworkChart
from dli.charts.page import PageSection
from dli.charts.steps import Course, error_chart, step_charts
from dli.charts.system import MEASUREMENTS, Series, System, first_values, system_charts
from dli.graphs.graph import Graph
from dli.plugins import Registry
from dli.record.loads import BOUNDS, part_names
from dli.record.run import Run

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_TIME_COLUMNS = ("compute_seconds", "neighbour_seconds", "barrier_seconds")
_PLANNED = ("method", "alpha", "rounds", "steps", "eta")
# The settings that tell runs of one scenario apart, and how a label shows each.
_TELLING = {"method": "{}", "rounds": "T = {}", "barrier": "barrier: {}", "eta": "η = {:.3g}"}
# Each gives its sections for the runs, which come by their labels. It may give none.
REPORTS: Registry[Callable[[Mapping[str, Run]], Iterable[PageSection]]] = Registry(
    "dli.reports", {}
)


def run_figures(runs: Sequence[Run]) -> dict[str, "Figure"]:
    """The report's charts by name. A chart that the runs have no data for is left out.

    Several runs are overlaid. The charts that can show only one (such as `graph` and `time`)
    then come once per run, as `graph-1`, `graph-2` and so on.
    """
    from plotly.graph_objects import Figure

    charts = answer_charts(runs) | shared_charts(runs) | own_charts(runs)
    for section in added_sections(runs):
        charts |= section.figures
    return {name: Figure(chart, skip_invalid=True) for name, chart in charts.items()}


def added_sections(runs: Sequence[Run]) -> list[PageSection]:
    """What the installed plug-ins have to say about these runs."""
    named = dict(zip(labels(runs), runs, strict=True))
    return [section for sections in REPORTS.values() for section in sections(named)]


def answer_charts(runs: Sequence[Run]) -> dict[str, Chart]:
    """Prices and first measurements of several runs are overlaid. The others stand side by side."""
    charts = one_per_run(runs, lambda run: system_charts(_system(run), POINTS))
    for name in ("prices", "measured") if len(runs) > 1 else ():
        for number, label in enumerate(labels(runs)):
            if own := charts.pop(f"{name}-{number + 1}", None):
                own["layout"]["title"].pop("subtitle")
                style: Chart = {"name": plain(label), "legendgroup": str(number)}
                style |= {"marker" if name == "prices" else "line": {"color": colour(number)}}
                traces = [t | style | {"showlegend": not at} for at, t in enumerate(own["data"])]
                charts.setdefault(name, own | {"data": []})["data"] += traces
    return charts


def shared_charts(runs: Sequence[Run]) -> dict[str, Chart]:
    courses = [_course(run, label) for run, label in zip(runs, labels(runs), strict=True)]
    charts = step_charts(courses, POINTS)
    charts |= decision_charts(courses, [_decisions(run) for run in runs], POINTS)
    if len(runs) > 1:
        charts |= dict(_cost_comparisons(courses))
    return {name: chart for name, chart in charts.items() if chart}


def own_charts(runs: Sequence[Run]) -> dict[str, Chart]:
    return one_per_run(runs, lambda run: {"graph": _graph(run), "time": _time(run)})


def one_per_run(
    runs: Sequence[Run], draw: Callable[[Run], Mapping[str, Chart | None]]
) -> dict[str, Chart]:
    """Charts that can show only one run. Those of the same name stand together."""
    drawn, charts = list(map(draw, runs)), {}
    for name in dict.fromkeys(name for own in drawn for name in own):
        for number, (own, label) in enumerate(zip(drawn, labels(runs), strict=True), 1):
            if chart := own.get(name):
                charts[name if len(runs) == 1 else f"{name}-{number}"] = chart
                if len(runs) > 1:
                    chart["layout"]["title"]["subtitle"] = {"text": plain(label)}
                    chart["layout"].setdefault("margin", {})["t"] = 64
    return charts


def labels(runs: Sequence[Run]) -> list[str]:
    """A different label for each run: its name, with what sets it apart if that is needed."""
    names = [str(run.summary["name"]) for run in runs]
    settings = [settings_of(run) for run in runs]
    differing = [key for key in _TELLING if len({each.get(key) for each in settings}) > 1]
    told = [
        ", ".join(
            [name] * (len(set(names)) > 1)
            + [_TELLING[key].format(each[key]) for key in differing if key in each]
        )
        for name, each in zip(names, settings, strict=True)
    ]
    folders = [run.folder.resolve().name if run.folder else "" for run in runs]
    for choice in (names, told, folders):
        if all(choice) and len(set(choice)) == len(runs):
            return choice
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def settings_of(run: Run) -> dict[str, Any]:
    """An unfinished run has no summary, and its plan holds the main settings."""
    planned = {key: run.plan[key] for key in _PLANNED if key in run.plan}
    return dict(run.summary.get("settings") or planned)


def clock_of(run: Run) -> str:
    # Under a barrier, a plan forecasts a time only for an emulated network.
    forecast = run.plan.get("step_cost", {}).get("seconds") is not None
    forecast &= "schedule" not in run.description
    emulated = run.summary.get("emulated", forecast)
    if run.description.get("mode") == "simulated":
        return "forecast" if emulated else "simulated"
    return "emulated" if emulated else ""


def _course(run: Run, label: str) -> Course:
    stretches: list[tuple[int, int]] = []
    if len(run.steps.get("step", ())):
        degraded = run.steps["absent_agents"] + run.steps["cut_edges"] > 0
        changes = np.flatnonzero(np.diff(degraded, prepend=False, append=False))
        steps = run.steps["step"]
        stretches = [(int(steps[a]), int(steps[b - 1])) for a, b in changes.reshape(-1, 2)]
    return Course(label, run.steps, clock_of(run), degraded=stretches)


def _decisions(run: Run) -> Decisions:
    followed = Followed.among(run.ids, run.description["sizes"])
    if run.trajectory is None or run.trajectory_steps is None:
        return Decisions(followed, np.empty(0), np.empty((0, 0)), run.u)
    last = run.trajectory[-1] if run.u is None and len(run.trajectory) > 1 else run.u
    values = run.trajectory[:, followed.coordinates]
    return Decisions(followed, run.trajectory_steps.astype(float), values, last)


def _system(run: Run) -> System:
    agents, loads = shown(len(run.ids)), run._loads
    past_loads = decisions = measured = None
    if loads is not None and len(loads):
        width = BOUNDS + len(part_names(run.ids))
        past_loads = Series(loads[:, 0], loads[:, 1:].reshape(len(loads), -1, width))
    if run.trajectory is not None and run.trajectory_steps is not None and len(run.trajectory):
        blocks = np.hsplit(run.trajectory, np.cumsum(run.description["sizes"])[:-1])
        values = first_values([blocks[agent] for agent in agents], 2)
        decisions = Series(run.trajectory_steps.astype(float), values)
    if run.measured and run.measured_steps is not None and len(run.measured_steps):
        values = first_values([run.measured[run.ids[agent]] for agent in agents], MEASUREMENTS)
        measured = Series(run.measured_steps.astype(float), values)
    last = list((run.blocks or {}).values()), run._final.get("loads"), run.prices
    labels = run.description.get("labels", {})
    return System(_course(run, ""), run.ids, labels, *last, past_loads, decisions, measured)


def _cost_comparisons(courses: Sequence[Course]) -> Iterator[tuple[str, Chart]]:
    clocks = " or ".join(sorted({course.clock or "measured" for course in courses}))
    for name, column, axis, unit in (
        ("time", "elapsed_seconds", f"time ({clocks})", "s"),
        ("traffic", "bytes_sent", "bytes between neighbours", "B"),
    ):
        if chart := error_chart(courses, POINTS, against=column):
            chart["layout"]["title"]["text"] = f"Replica error against {name}"
            ticks = {"tickformat": ".3~s", "ticksuffix": unit}
            chart["layout"]["xaxis"] |= {"title": {"text": axis}, **ticks}
            yield f"error-{name}", chart


_network = lru_cache(maxsize=1)(NetworkChart)


def _graph(run: Run) -> Chart:
    graph = Graph.of(run.ids, map(tuple, run.description["edges"]))
    sent = dict.fromkeys(graph.edges, 0.0)
    columns = (run.edges.get(name, ()) for name in ("src", "dst", "bytes_sent"))
    for source, target, size in zip(*columns, strict=True):
        a, b = sorted((graph.index[source], graph.index[target]))
        sent[a, b] += size
    stretches = run.summary.get("degraded", ())
    last = [s for s in stretches if s["last_step"] == run.summary["steps"] - 1]
    absent = [graph.index[name] for stretch in last for name in stretch["absent"]]
    cut = [(graph.index[a], graph.index[b]) for stretch in last for a, b in stretch["cut"]]
    errors = run.agents.get("error", np.full(len(graph), np.nan))
    return _network(graph).draw(errors, np.array([*sent.values()]), {"absent": absent}, cut)


def _time(run: Run) -> Chart | None:
    if not run.agents:
        return None
    seconds = np.column_stack([run.agents[column] for column in _TIME_COLUMNS])
    return time_chart(run.ids, seconds, clock_of(run))
