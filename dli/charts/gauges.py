"""A measured quantity step by step, against its limits."""

import numpy as np

from dli.charts.look import DANGER, Chart, Trace, colour, figure, line, plain
from dli.charts.steps import Course, over_steps
from dli.numerics.arrays import Matrix
from dli.problems.gauges import Gauge


def gauge_chart(course: Course, gauge: Gauge, extremes: Matrix, points: int) -> Chart | None:
    """`extremes` has the lowest and the highest reading in each of the course's steps."""
    if not np.isfinite(extremes).any():
        return None
    steps, traces = course.columns["step"], []
    limits: list[Trace] = []
    for at, name, limit in ((1, "highest", gauge.upper), (0, "lowest", gauge.lower)):
        if limit is not None:
            traces.append(line(steps, extremes[:, at], name, colour(1 - at), points=points))
            level = line(steps[[0, -1]], [limit, limit], "limit", DANGER, "dash")
            limits.append(level | {"mode": "lines", "showlegend": not limits})
    chart = figure([*traces, *limits], gauge.title, "step", plain(gauge.unit))
    return over_steps(chart, [course])
