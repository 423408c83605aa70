"""Charts of what each step measured, for one run or several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dli.charts.look import (
    DANGER,
    MUTED,
    WARNING,
    Chart,
    Trace,
    colour,
    figure,
    idle,
    line,
    log_scale,
    plain,
    run_line,
)
from dli.numerics.arrays import Vector
from dli.numerics.formatting import duration

# Each band or mark is a shape, and a browser slows down on hundreds.
_MARKS = 40
_FALLING = ("objective", "violation", "delta_u")


@dataclass(frozen=True)
class Course:
    """How one run went."""

    label: str
    # Columns of steps.csv. A paced run that is being watched also has `active_seconds`.
    columns: Mapping[str, Vector]
    # How its seconds came about, if not on a real network: simulated, emulated or forecast.
    clock: str = ""
    # The first and last step of each stretch without some agents or edges.
    degraded: Sequence[tuple[int, int]] = ()
    # The steps that were repeated after a fault.
    recoveries: Sequence[int] = ()

    def knows(self, column: str) -> bool:
        return bool(np.isfinite(self.columns.get(column, ())).any())


def error_chart(courses: Sequence[Course], points: int, against: str = "step") -> Chart | None:
    """The error and its bound on a log scale, against a column that grows."""
    traces = []
    for number, course in enumerate(courses):
        for column, dash in (("error", "solid"), ("error_bound", "dash")):
            if course.knows(column):
                trace = line(course.columns[against], course.columns[column], "", "", dash, points)
                traces.append(_named(trace, courses, number, column))
    if not traces:
        return None
    notes = ["The replicas' distance from u."]
    if any(course.knows("error_bound") for course in courses):
        notes.append("Dashed: its certified bound.")
    if not any(course.knows("error") for course in courses):
        notes = ["With telemetry: scalars the error itself is unknown. This is its bound."]
    log = any((trace["y"] > 0).any() for trace in traces)
    if log and any((trace["y"][1:] == 0).any() for trace in traces):
        notes.append("An error of exactly 0 leaves a gap.")
    for trace in traces if log else ():
        trace["name"] += "" if (trace["y"] > 0).any() else " (always 0)"
        trace["y"] = np.where(trace["y"] > 0, trace["y"], np.nan)
    chart = figure(
        traces, "Replica error and its bound", "step", "‖e‖₂", log_y=log, note=" ".join(notes)
    )
    chart["layout"]["showlegend"] = True
    return over_steps(chart, courses) if against == "step" else chart


def _named(trace: Trace, courses: Sequence[Course], number: int, column: str) -> Trace:
    course, bound = courses[number], column == "error_bound"
    if len(courses) == 1:
        trace["line"]["color"] = MUTED if bound else colour(0)
        return trace | {"name": "bound" if bound else "error"}
    trace["line"] |= {"color": colour(number), "width": 1 if bound else 1.8}
    return trace | {
        "name": plain(course.label) + (", bound" if bound else ""),
        "legendgroup": str(number),
        "showlegend": not (bound and course.knows("error")),
    }


def step_charts(courses: Sequence[Course], points: int) -> dict[str, Chart | None]:
    """None stands for a chart that no run has data for."""
    asynchronous = all(course.knows("missed_deadlines") for course in courses)
    return {
        "residual": _residual_chart(courses, points),
        "error": idle(error_chart(courses, points), all(map(_is_exact, courses))),
        # In the asynchronous mode every step takes one period.
        "latency": None if asynchronous else _latency_chart(courses, points),
        "age": _age_chart(courses, points),
        "deadlines": _deadline_chart(courses, points),
        "objective": _column_chart(courses, points, "objective", "Objective"),
        "violation": _column_chart(courses, points, "violation", "Constraint violation"),
        "movement": _column_chart(courses, points, "delta_u", "Step length", "‖Δu‖₂"),
    }


def _is_exact(course: Course) -> bool:
    """Whether a solver judges its own answer on exact values, so that the error can only be 0."""
    errors = (course.columns.get(column, ()) for column in ("error", "error_bound"))
    return course.knows("residual") and not any(np.nan_to_num(each).any() for each in errors)


def _column_chart(
    courses: Sequence[Course], points: int, column: str, title: str, y: str = ""
) -> Chart | None:
    traces = [
        run_line(c.columns["step"], c.columns[column], c.label, number, points) | {"meta": number}
        for number, c in enumerate(courses)
        if c.knows(column)
    ]
    if not traces:
        return None
    chart = figure(traces, title, "step", y or column)
    chart["layout"]["showlegend"] = len(courses) > 1
    if column != "objective":
        chart["layout"]["yaxis"]["rangemode"] = "tozero"
    values = np.concatenate([trace["y"] for trace in traces])
    values = values[np.isfinite(values)]
    if column in _FALLING and values.any():
        _show_the_later_steps(chart, values)
    is_zero = column == "violation" and not values.any()
    return idle(over_steps(chart, courses), is_zero and all(c.knows("residual") for c in courses))


def _show_the_later_steps(chart: Chart, values: Vector) -> None:
    """The first steps can be so large that they hide the rest."""
    usual, axis = np.median(np.abs(values[values != 0])), chart["layout"]["yaxis"]
    if np.abs(values).max() <= 30 * usual:
        return
    if values.min() >= 0:
        axis |= log_scale(chart["data"], "y")
    else:
        near = values[np.abs(values) <= 3 * usual]
        axis["range"] = [near.min() - usual / 10, near.max() + usual / 10]
        chart["layout"]["meta"]["note"] = "Some steps lie beyond the axis."


def _residual_chart(courses: Sequence[Course], points: int) -> Chart | None:
    chart = _column_chart(courses, points, "residual", "Relative residual")
    if chart and any((trace["y"] > 0).any() for trace in chart["data"]):
        chart["layout"]["yaxis"] |= log_scale(chart["data"], "y")
    return chart


def _age_chart(courses: Sequence[Course], points: int) -> Chart | None:
    chart = _column_chart(courses, points, "block_age_seconds", "Block age", "age")
    if chart:
        chart["layout"]["yaxis"] |= {"tickformat": ".3~s", "ticksuffix": "s"}
        chart["layout"]["meta"]["note"] = "The oldest block that any agent used in the step."
    return chart


def _deadline_chart(courses: Sequence[Course], points: int) -> Chart | None:
    # Of an agent that had reported nothing for the timeout, a row knows only that it was absent.
    courses = [
        replace(
            c,
            columns={
                **c.columns,
                "out": c.columns["missed_deadlines"] + c.columns["absent_agents"],
            },
        )
        if c.knows("missed_deadlines")
        else c
        for c in courses
    ]
    chart = _column_chart(courses, points, "out", "Missed deadlines", "agents")
    if chart:
        most = max(np.nanmax(trace["y"]) for trace in chart["data"])
        chart["layout"]["yaxis"] |= {"dtick": 1, "range": [-0.05, most + 1]} if most < 8 else {}
        chart["layout"]["meta"]["note"] = "Agents that skipped the step, or did not report it."
    return chart


def _latency_chart(courses: Sequence[Course], points: int) -> Chart | None:
    chart = _column_chart(courses, points, "seconds", "Step latency")
    if chart is None:
        return None
    layout, clocks = chart["layout"], {course.clock for course in courses}
    if len(clocks) > 1:
        for trace in chart["data"]:
            trace["name"] += f" ({courses[trace['meta']].clock or 'measured'})"
    elif any(clocks):
        layout["title"]["text"] += f" ({courses[0].clock})"
    for course in (course for course in courses if course.knows("active_seconds")):
        x, y = course.columns["step"], course.columns["active_seconds"]
        chart["data"][0] |= {"name": "with the pause", "showlegend": True}
        chart["data"].append(line(x, y, "without it", colour(1), points=points))
        layout["showlegend"] = True
    layout["yaxis"] |= {"title": {"text": "time per step"}, "tickformat": ".3~s", "ticksuffix": "s"}
    seconds = np.concatenate([trace["y"] for trace in chart["data"]])
    # One stall of half a minute would flatten all the other steps.
    if np.nanmax(seconds) > 30 * np.nanmin(seconds) > 0:
        low, high = np.log10([np.nanmin(seconds), np.nanmax(seconds)])
        factors = (1, 3) if high - low < 3 else (1,)
        ticks = [f * 10.0**power for power in range(int(low) - 1, int(high) + 1) for f in factors]
        layout["yaxis"] |= {
            "type": "log",
            "tickvals": ticks,
            "ticktext": list(map(duration, ticks)),
        }
    layout["meta"]["note"] = "From commit to commit, with any pause that control.period adds."
    return chart


def over_steps(chart: Chart, courses: Sequence[Course]) -> Chart:
    """Give a chart an axis of whole steps, with degraded stretches and recoveries marked."""
    drawn = [trace["x"] for trace in chart["data"]]
    first, last = min(x[0] for x in drawn), max(x[-1] for x in drawn)
    chart["layout"]["xaxis"] |= {"tickformat": ",d"} | ({"dtick": 1} if last - first < 8 else {})
    shapes: list[dict[str, Any]] = []
    for number, course in enumerate(courses):
        whose = f"{plain(course.label)}: " if len(courses) > 1 else ""
        band = {
            "type": "rect",
            "name": f"{whose}degraded",
            "fillcolor": colour(number) if whose else WARNING,
            "opacity": 0.16,
            "line": {"width": 0},
        }
        spans = [(max(a - 0.5, first), min(b + 0.5, last)) for a, b in course.degraded]
        shapes += _marks(band, [(a, b) for a, b in spans if a <= b])
        rule = {
            "type": "line",
            "name": f"{whose}recovery",
            "line": {"color": DANGER, "width": 1, "dash": "dot"},
        }
        shapes += _marks(rule, [(s, s) for s in course.recoveries if first <= s <= last])
    if shapes:
        chart["layout"] |= {"shapes": shapes, "showlegend": True}
        if len(drawn) == len(courses) == 1:
            chart["data"][0]["showlegend"] = False
    return chart


def _marks(style: dict[str, Any], spans: Sequence[tuple[float, float]]) -> list[dict[str, Any]]:
    place = {"yref": "paper", "y0": 0, "y1": 1, "layer": "below", "legendgroup": style["name"]}
    return [
        style | place | {"x0": float(a), "x1": float(b), "showlegend": number == 0}
        for number, (a, b) in enumerate(spans[-_MARKS:])
    ]
