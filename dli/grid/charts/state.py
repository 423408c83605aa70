"""A feeder before and after a run."""

from collections.abc import Iterable, Sequence

import numpy as np

from dli.charts.look import DANGER, MUTED, Chart, Trace, colour, figure, line, plain
from dli.charts.page import PageTable
from dli.grid.charts.maps import feeder_maps
from dli.grid.tables import INVERTERS, LOADINGS, VOLTAGES, Columns, power_scale
from dli.numerics.arrays import Vector
from dli.record.run import Run

_TICKS = 12
_TIMES = ("before", "after")


def feeder_charts(run: Run) -> dict[str, Chart]:
    """By name. Empty for a run that has not been checked."""
    voltages, loadings = VOLTAGES.read(run.folder), LOADINGS.read(run.folder)
    inverters = INVERTERS.read(run.folder)
    charts: dict[str, Chart] = {}
    if voltages and loadings:
        charts |= feeder_maps(voltages, loadings, inverters.labels["bus"] if inverters else ())
    if voltages:
        charts["voltages"] = _voltages(voltages)
    if loadings and np.isfinite(loadings.numbers["before"]).any():
        charts["loadings"] = _loadings(loadings)
    if inverters:
        (p_unit, *p), (q_unit, *q) = _powers(inverters)
        ids = inverters.labels["id"]
        charts["active-power"] = _compared(ids, p, "Active power", "inverter", "P", p_unit)
        charts["reactive-power"] = _compared(ids, q, "Reactive power", "inverter", "Q", q_unit)
        charts["reactive-power"]["layout"]["meta"]["note"] = "Negative Q lowers the voltage."
        charts["active-power"]["layout"]["yaxis"]["rangemode"] = "tozero"
    return charts


def feeder_facts(run: Run) -> dict[str, object]:
    """The main results in words, by their labels."""
    facts: dict[str, object] = {}
    if voltages := VOLTAGES.read(run.folder):
        for time in _TIMES:
            values = voltages.numbers[time]
            facts[f"voltages {time}"] = f"{values.min():.4f} to {values.max():.4f} p.u."
    if (loadings := LOADINGS.read(run.folder)) and np.isfinite(loadings.numbers["after"]).any():
        for time in _TIMES:
            at = np.argmax(np.nan_to_num(values := loadings.numbers[time]))
            facts[f"highest loading {time}"] = f"{values[at]:.1f}%, {loadings.labels['branch'][at]}"
    if inverters := INVERTERS.read(run.folder):
        (p_unit, p, new_p), (q_unit, q, new_q) = _powers(inverters)
        facts["curtailed"] = f"{(p - new_p).sum():,.1f} of {p.sum():,.1f} {p_unit}"
        facts["change of reactive power"] = f"{np.abs(new_q - q).sum():,.1f} {q_unit}"
    return facts


def inverter_table(run: Run) -> PageTable | None:
    if not (inverters := INVERTERS.read(run.folder)):
        return None
    header, columns = ["inverter", "bus"], [inverters.labels["id"], inverters.labels["bus"]]
    for symbol, (unit, *values) in zip("PQ", _powers(inverters), strict=True):
        header += [f"{symbol} {time} ({unit})" for time in _TIMES]
        columns += [[f"{value:z,.2f}" for value in column] for column in values]
    return PageTable(header, list(zip(*columns, strict=True)))


def _powers(inverters: Columns) -> tuple[tuple[str, Vector, Vector], tuple[str, Vector, Vector]]:
    """For P and then for Q: the unit, and the values before and after."""
    table = np.array([inverters.numbers[name] for name in INVERTERS.numbers])
    scale, prefix = power_scale(table)
    # Rounded, or a chart would magnify what is left of a decision that dies away.
    p, q, new_p, new_q = np.round(table * scale, 3)
    return (f"{prefix}W", p, new_p), (f"{prefix}var", q, new_q)


def _voltages(table: Columns) -> Chart:
    before, after, lowest, highest = (table.numbers[name] for name in VOLTAGES.numbers)
    buses = table.labels["bus"]
    chart = _compared(buses, (before, after), "Voltage profile", "bus", "voltage", "p.u.")
    chart["data"] += _limits((highest, lowest), "limits")
    return chart


def _loadings(table: Columns) -> Chart:
    rated = np.flatnonzero(np.isfinite(table.numbers["before"]))
    order = rated[np.argsort(-table.numbers["before"][rated], kind="stable")]
    before, after, limit = (table.numbers[name][order] for name in LOADINGS.numbers)
    names = [table.labels["branch"][at] for at in order]
    chart = _compared(names, (before, after), "Loading", "branch", "loading", "%")
    limited = np.isfinite(limit).any()
    chart["data"] += _limits([np.nan_to_num(limit, nan=100)], "limit" if limited else "rating")
    chart["layout"]["yaxis"]["rangemode"] = "tozero"
    chart["layout"]["meta"]["note"] = "" if limited else "This run did not limit loading."
    return chart


def _limits(bounds: Iterable[Vector], name: str) -> list[Trace]:
    return [
        line(np.arange(len(bound)), bound, name, DANGER, "dash")
        | {"mode": "lines", "legendgroup": name, "showlegend": number == 0}
        for number, bound in enumerate(bound for bound in bounds if np.isfinite(bound).any())
    ]


def _compared(
    names: Sequence[str], values: Sequence[Vector], title: str, what: str, quantity: str, unit: str
) -> Chart:
    """Points, because what follows each other in a table need not be joined by a line."""
    places, size = np.arange(len(names)), 8 if len(names) <= 40 else 5
    styles = (MUTED, "circle-open", size + 3), (colour(0), "circle", size)
    traces = [
        line(places, series, time, tint, points=len(names))
        | {
            "mode": "markers",
            "marker": {"color": tint, "symbol": symbol, "size": width},
            "text": [plain(name) for name in names],
            "hovertemplate": f"%{{text}}: %{{y:.5~g}} {plain(unit)}",
        }
        for series, time, (tint, symbol, width) in zip(values, _TIMES, styles, strict=True)
    ]
    chart = figure(traces, title, what, f"{quantity} ({unit})")
    ticks = places[:: max(-(-len(names) // _TICKS), 1)].tolist()
    chart["layout"]["xaxis"] |= {
        "tickvals": ticks,
        "ticktext": [plain(names[tick], 14) for tick in ticks],
    }
    return chart
