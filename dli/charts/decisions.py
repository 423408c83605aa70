"""Charts of the vector u: some coordinates step by step, and all of them at the last step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dli.charts.look import Chart, colour, figure, line, plain, run_line, shown
from dli.charts.steps import Course, over_steps
from dli.numerics.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class Followed:
    """The coordinates that get a line: all, or as many as have colours, spread evenly."""

    coordinates: Indices
    names: tuple[str, ...]
    dimension: int

    @classmethod
    def among(cls, ids: Sequence[str], sizes: Sequence[int]) -> "Followed":
        ends = np.cumsum(sizes)
        dimension = int(ends[-1])
        coordinates = np.array(shown(dimension), np.int64)
        owners = np.searchsorted(ends, coordinates, side="right")
        names = tuple(
            ids[i] if sizes[i] == 1 else f"{ids[i]}[{int(coordinate - ends[i] + sizes[i])}]"
            for i, coordinate in zip(owners, coordinates, strict=True)
        )
        return cls(coordinates, names, dimension)


@dataclass(frozen=True)
class Decisions:
    """What is known of one run's u."""

    followed: Followed
    # `values` has a row for each of `steps`, and a column for each coordinate followed.
    steps: Vector
    values: Matrix
    last: Vector | None


def decision_charts(
    courses: Sequence[Course], decisions: Sequence[Decisions], points: int
) -> dict[str, Chart | None]:
    return {
        "decisions": _history_chart(courses, decisions, points),
        "vector": _vector_chart(courses, decisions, points),
    }


def _history_chart(
    courses: Sequence[Course], decisions: Sequence[Decisions], points: int
) -> Chart | None:
    traces, note = [], ""
    for number, (course, run) in enumerate(zip(courses, decisions, strict=True)):
        if not np.isfinite(run.values).any():
            continue
        names = run.followed.names
        if len(names) < run.followed.dimension:
            note = f" {len(names)} of {run.followed.dimension:,} coordinates, evenly spread."
        for column, name in enumerate(names):
            x, y = run.steps, run.values[:, column]
            if len(courses) == 1:
                trace = line(x, y, plain(name, 24), colour(column), points=points)
            else:
                trace = run_line(x, y, course.label, number, points) | {
                    "hovertemplate": f"{plain(name)}: %{{y:.4g}} at step %{{x}}",
                    "legendgroup": str(number),
                    "showlegend": column == 0,
                }
            traces.append(trace)
    if not traces:
        return None
    chart = figure(traces, "Decisions", "step", "u", note="The agents' own blocks." + note)
    return over_steps(chart, courses)


def _vector_chart(
    courses: Sequence[Course], decisions: Sequence[Decisions], points: int
) -> Chart | None:
    """Only where the history leaves coordinates out."""
    traces = [
        line(np.arange(len(run.last)), run.last, plain(course.label), colour(n), points=points)
        | {"mode": "markers", "marker": {"size": 5, "color": colour(n)}}
        for n, (course, run) in enumerate(zip(courses, decisions, strict=True))
        if run.last is not None and len(run.last) > len(run.followed.names)
    ]
    note = "After the last step, with the blocks in agent order."
    return figure(traces, "The whole vector", "coordinate", "u", note=note) if traces else None
