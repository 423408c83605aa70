"""A feeder's run beside its baselines, through time."""

import numpy as np

from dli.charts.look import DANGER, INK, MUTED, Chart, Trace, colour, figure, line, plain
from dli.grid.tables import CONTROLS, COURSE, LOADINGS, VOLTAGES, Columns, power_scale
from dli.record.run import Run

_STYLES = {
    "run": (colour(0), "solid"),
    "no_control": (MUTED, "solid"),
    "local_curves": (colour(1), "solid"),
    "ac_optimum": (INK, "dot"),
}
# A longer course has an axis of hours.
_MOST_MINUTES = 240


def course_charts(run: Run) -> dict[str, Chart]:
    """By name. Empty unless the check followed the run through time."""
    course, voltages, loadings = (each.read(run.folder) for each in (COURSE, VOLTAGES, LOADINGS))
    if not (course and voltages and np.ptp(course.numbers["minute"])):
        return {}
    value, charts = course.numbers, {}
    if loadings and np.isfinite(value["loading_max"]).any():
        limit = np.nan_to_num(loadings.numbers["max_loading"][0], nan=100)
        charts["course-loading"] = _chart(course, "loading_max", "Highest loading", "%", limit)
    upper, lower = voltages.numbers["v_max"][0], voltages.numbers["v_min"][0]
    charts["course-v-max"] = _chart(course, "v_max", "Highest voltage", "p.u.", upper)
    if value["v_min"].min() < lower + (upper - lower) / 10:
        charts["course-v-min"] = _chart(course, "v_min", "Lowest voltage", "p.u.", lower)
    scale, prefix = power_scale(value["curtailed_mw"], value["reactive_mvar"])
    for name, column, title, unit in (
        ("course-curtailed", "curtailed_mw", "Curtailed power", "W"),
        ("course-reactive", "reactive_mvar", "Reactive power", "var"),
    ):
        charts[name] = _chart(course, column, title, prefix + unit, None, scale)
    return charts


def _chart(
    course: Columns, column: str, title: str, unit: str, limit: float | None, scale: float = 1
) -> Chart:
    minutes, controls = course.numbers["minute"], np.array(course.labels["control"])
    times, axis = (minutes / 60, "hour") if minutes.max() > _MOST_MINUTES else (minutes, "minute")
    traces: list[Trace] = []
    if limit is not None:
        ends = [times.min(), times.max()]
        traces.append(line(ends, [limit, limit], "limit", DANGER, "dash") | {"mode": "lines"})
    # The run comes last, so that it is drawn on top.
    for name in sorted(_STYLES, key=lambda name: name == "run"):
        if (own := controls == name).any():
            values = scale * course.numbers[column][own]
            traces.append(line(times[own], values, CONTROLS[name], *_STYLES[name]))
    return figure(traces, title, axis, plain(unit))
