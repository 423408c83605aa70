"""The chart of the shared limits' multipliers."""

from collections.abc import Sequence

import numpy as np

from dli.charts.look import Chart, colour, figure, line, plain
from dli.numerics.arrays import Vector


def price_chart(
    labels: Sequence[str], prices: Sequence[Vector | None], points: int
) -> Chart | None:
    """`prices` has those of each run's last step, where it has any."""
    traces = [
        line(np.arange(len(values)), values, plain(label), colour(number), points=points)
        | {"mode": "markers", "marker": {"size": 7, "color": colour(number)}}
        for number, (label, values) in enumerate(zip(labels, prices, strict=True))
        if values is not None and len(values)
    ]
    if not traces:
        return None
    note = "At the last step. Positive at an upper limit, negative at a lower, zero with slack."
    chart = figure(traces, "Prices of the shared limits", "limit", "cost per unit", note=note)
    few = max(len(trace["x"]) for trace in traces) <= 8
    chart["layout"]["xaxis"] |= {"tickformat": ",d"} | ({"dtick": 1} if few else {})
    chart["layout"]["yaxis"]["rangemode"] = "tozero"
    return chart
