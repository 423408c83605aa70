"""A sweep's page: error against time and against bytes, over the runs and at their ends."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dli.charts import Chart, Section, Table, colour, figure, line, plain, write_page
from dli.charts.look import MUTED, Trace
from dli.record.run import load_run
from dli_cli.sweep.design import Design
from dli_cli.sweep.table import Outcome, by_combination, medians

_CLOCKS = {
    "measured": "measured on the real network",
    "emulated": "measured on an emulated network",
    "forecast": "a forecast for the emulated network, without computing time",
    "simulated": "the simulator's own computing time, with no network",
}
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "diamond", "cross", "x")
# More lines than this can't be told apart, and the table has them all.
_MOST_CURVES = 40
_CURVE_POINTS = 400


def write_report(path: Path, design: Design, outcomes: Sequence[Outcome]) -> None:
    header, *rows = medians(design, outcomes)
    charts = dict(_charts(design, [outcome for outcome in outcomes if not outcome.failed]))
    sections = [Section("Result", _remarks(design, outcomes), [Table(header, rows)])]
    if charts:
        sections.append(Section("Error against cost", figures=charts))
    if failures := [outcome for outcome in outcomes if outcome.failed]:
        told = [[o.trial.number, o.trial.combination.label, o.summary["reason"]] for o in failures]
        sections.append(Section("Failed runs", tables=[Table(["run", "with", "reason"], told)]))
    write_page(path, f"A sweep of {design.name}", sections)


def _remarks(design: Design, outcomes: Sequence[Outcome]) -> list[str]:
    failed = sum(outcome.failed for outcome in outcomes)
    clocks = dict.fromkeys(outcome.clock for outcome in outcomes)
    return [
        f"{len(outcomes):,} of {len(design.trials):,} runs have ended, and {failed or 'none'} "
        "failed. Each row gives medians over its runs, and the range of their times. "
        "The error is that of the last step.",
        " ".join(f"Clock “{clock}”: the time is {_CLOCKS[clock]}." for clock in clocks),
        *([f"Set in all runs: {', '.join(design.fixed)}."] if design.fixed else []),
    ]


def _charts(design: Design, good: Sequence[Outcome]) -> Iterator[tuple[str, Chart]]:
    groups = list(by_combination([o for o in good if o.error is not None]).values())
    if not groups:
        return
    typical = [sorted(g, key=lambda o: o.summary["seconds"])[len(g) // 2] for g in groups]
    courses = [(outcome, load_run(outcome.folder).steps) for outcome in typical[:_MOST_CURVES]]
    shown = f"the first {_MOST_CURVES} combinations" if len(groups) > _MOST_CURVES else "each"
    time = f"time ({' or '.join(sorted({outcome.clock for outcome in good}))})"
    costs = (
        ("time", "elapsed_seconds", "seconds", time, "s"),
        ("bytes", "bytes_sent", "bytes_sent", "bytes between neighbours", "B"),
    )
    for name, column, _, axis, unit in costs:
        curves = [
            _styled(line(s[column], s[o.error_column], "", "", points=_CURVE_POINTS), design, o)
            for o, s in courses
        ]
        note = f"Step by step, in the run of median time of {shown}."
        yield f"error-{name}", _chart(curves, f"Error against {name}", axis, unit, note)
    for name, _, key, axis, unit in costs:
        points = [_styled(_ends(group, key), design, group[0]) for group in groups]
        title = f"Last error against total {name}"
        yield f"last-error-{name}", _chart(points, title, axis, unit, "A mark for each run.")


def _ends(group: Sequence[Outcome], key: str) -> Trace:
    x, y = np.array([(outcome.summary[key], outcome.error) for outcome in group], float).T
    return {"type": "scatter", "mode": "markers", "x": x, "y": y}


def _styled(trace: Trace, design: Design, outcome: Outcome) -> Trace:
    """The first axis gives the colour, and the others the dash and the symbol."""
    combination = outcome.trial.combination
    each = len(design.combinations) // len(design.axes[0].values) if design.axes else 1
    first, rest = divmod(design.combinations.index(combination), each)
    named = zip(design.axes, combination.values, strict=True)
    label = ", ".join(f"{axis.key.rpartition('.')[2]} {value}" for axis, value in named)
    bound = " (bound)" if outcome.error_column == "error_bound" else ""
    return trace | {
        "name": plain(label or design.name) + bound,
        "line": {"color": colour(first), "dash": _DASHES[rest % len(_DASHES)], "width": 1.8},
        "marker": {"color": colour(first), "symbol": _SYMBOLS[rest % len(_SYMBOLS)], "size": 8},
    }


def _chart(traces: Sequence[Trace], title: str, x: str, unit: str, note: str) -> Chart:
    """An error of 0 has no place on a log scale, yet its cost matters: it gets its own line."""
    errors = np.concatenate([trace["y"] for trace in traces])
    positive = errors[errors > 0]
    floor = None
    if len(positive) and (errors == 0).any():
        floor = float(positive.min() / max(3, (positive.max() / positive.min()) ** 0.15))
        traces = [trace | {"y": np.where(trace["y"] == 0, floor, trace["y"])} for trace in traces]
        note += " An error of exactly 0 is drawn on the grey line."
    chart = figure(traces, title, x, "‖e‖₂", log_x=True, log_y=len(positive) > 0, note=note)
    chart["layout"]["showlegend"] = True
    chart["layout"]["xaxis"] |= {"tickformat": ".3~s", "ticksuffix": unit}
    if floor:
        place = {"xref": "paper", "x0": 0, "x1": 1, "y0": floor, "y1": floor, "layer": "below"}
        label = {"text": "0", "textposition": "start", "font": {"color": MUTED}}
        rule = {"type": "line", "line": {"color": MUTED, "width": 1}, "label": label}
        chart["layout"]["shapes"] = [rule | place]
    return chart
