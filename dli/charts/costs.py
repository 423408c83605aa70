"""Where each agent's time went."""

from collections.abc import Sequence

import numpy as np

from dli.charts.look import Chart, colour, figure, plain
from dli.forecast.usage import Spent
from dli.numerics.arrays import Matrix

_BARS = 12
_PARTS = {
    Spent.COMPUTE: ("computing", colour(1)),
    Spent.NEIGHBOURS: ("waiting for neighbours", colour(0)),
    Spent.BARRIER: ("waiting at the barrier", "#b9c0cb"),
}


def time_chart(ids: Sequence[str], seconds: Matrix, clock: str) -> Chart | None:
    """`seconds` has a row per agent, and a column for each way that time is `Spent`."""
    if not np.nan_to_num(seconds).any():
        return None
    shown = np.arange(len(ids))
    note = "An agent that holds the others up computes most, or waits least at the barrier."
    if not seconds[:, [Spent.NEIGHBOURS, Spent.BARRIER]].any():
        note = "No agent waited for another, so only computing counts."
    if len(ids) > _BARS:
        shown = np.lexsort((seconds[:, Spent.BARRIER], -seconds[:, Spent.COMPUTE]))[:_BARS]
        note += f" These are the first {_BARS} of {len(ids):,} by that order."
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "x": seconds[shown, part],
            "y": np.arange(len(shown)),
            "marker": {"color": tint},
            "hovertemplate": "%{x:.3~s}s",
        }
        for part, (name, tint) in _PARTS.items()
        if seconds[:, part].any()
    ]
    chart = figure(bars, "Time per agent" + (f" ({clock})" if clock else ""), note=note)
    layout = chart["layout"]
    layout |= {"barmode": "stack", "showlegend": True}
    layout["xaxis"] |= {"tickformat": ".3~s", "ticksuffix": "s"}
    layout["yaxis"] |= {
        "tickvals": list(range(len(shown))),
        "ticktext": [plain(ids[agent], 20) for agent in shown.tolist()],
        "autorange": "reversed",
        "showgrid": False,
    }
    return chart
