"""A sweep's page: error against time and against bytes, over the runs and at their ends."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dli.charts import Chart, PageSection, PageTable, colour, figure, line, plain, write_page
from dli.charts.look import Trace
from dli.errors import listing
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
    sections = [PageSection("Result", _remarks(design, outcomes), [PageTable(header, rows)])]
    if good := [o for o in outcomes if not o.failed and o.error is not None]:
        sections += _comparisons(design, good)
    warned: dict[str, list[str]] = {}
    for outcome in outcomes:
        for warning in () if outcome.failed else outcome.warnings:
            warned.setdefault(warning, []).append(str(outcome.trial.number))
    if warned:
        rows = [[listing(runs, 20), warning] for warning, runs in warned.items()]
        sections.insert(1, PageSection("Warnings", tables=[PageTable(["runs", "warning"], rows)]))
    if failures := [outcome for outcome in outcomes if outcome.failed]:
        told = [[o.trial.number, o.trial.combination.label, o.summary["reason"]] for o in failures]
        sections.append(
            PageSection("Failed runs", tables=[PageTable(["run", "with", "reason"], told)])
        )
    write_page(path, f"A sweep of {design.name}", sections)


def _remarks(design: Design, outcomes: Sequence[Outcome]) -> list[str]:
    failed = sum(outcome.failed for outcome in outcomes)
    clocks = dict.fromkeys(outcome.clock for outcome in outcomes)
    return [
        f"{len(outcomes):,} of {len(design.trials):,} runs have ended, and {failed or 'none'} "
        "failed. Each row gives medians over its runs, and the range of their times. "
        "The replica error is that of the last step.",
        " ".join(f"Clock “{clock}”: the time is {_CLOCKS[clock]}." for clock in clocks),
        *([f"Set in all runs: {', '.join(design.fixed)}."] if design.fixed else []),
    ]


def _comparisons(design: Design, good: Sequence[Outcome]) -> Iterator[PageSection]:
    groups = list(by_combination(good).values())
    typical = [sorted(g, key=lambda o: o.summary["seconds"])[len(g) // 2] for g in groups]
    courses = [(outcome, load_run(outcome.folder).steps) for outcome in typical[:_MOST_CURVES]]
    note = "A line is a combination's run of median time."
    if len(groups) > _MOST_CURVES:
        note += f" Only the first {_MOST_CURVES} are drawn."
    time = f"time ({' or '.join(sorted({outcome.clock for outcome in good}))})"
    for name, column, key, axis, unit in (
        ("time", "elapsed_seconds", "seconds", time, "s"),
        ("bytes", "bytes_sent", "bytes_sent", "bytes between neighbours", "B"),
    ):
        curves = [
            _styled(line(s[column], s[o.error_column], "", "", points=_CURVE_POINTS), design, o)
            for o, s in courses
        ]
        ends = [_styled(_ends(group, key), design, group[0]) for group in groups]
        title = f"Replica error against {name}"
        charts = {
            f"error-{name}": _chart(design, curves, title, axis, unit, note),
            f"last-error-{name}": _chart(
                design, ends, "The last replica error", axis, unit, "Of each run."
            ),
        }
        yield PageSection(title, figures=charts)


def _ends(group: Sequence[Outcome], key: str) -> Trace:
    x, y = np.array([(outcome.summary[key], outcome.error) for outcome in group], float).T
    return {"type": "scatter", "mode": "markers", "x": x, "y": y}


def _styled(trace: Trace, design: Design, outcome: Outcome) -> Trace:
    """The first axis gives the colour, and the others the dash and the symbol."""
    combination = outcome.trial.combination
    each = len(design.combinations) // len(design.axes[0].values) if design.axes else 1
    first, rest = divmod(design.combinations.index(combination), each)
    bound = " (bound)" if outcome.error_column == "error_bound" else ""
    return trace | {
        "name": plain(", ".join(combination.values) or design.name, 32) + bound,
        "line": {"color": colour(first), "dash": _DASHES[rest % len(_DASHES)], "width": 1.8},
        "marker": {"color": colour(first), "symbol": _SYMBOLS[rest % len(_SYMBOLS)], "size": 8},
    }


def _chart(
    design: Design, traces: Sequence[Trace], title: str, x: str, unit: str, note: str
) -> Chart:
    chart = figure(traces, title, x, "‖e‖₂", log_x=True, note=note)
    keys = ", ".join(axis.key.rpartition(".")[2] for axis in design.axes)
    legend = {"title": {"text": plain(keys), "side": "top"}}
    height = 380 + 10 * min(len(traces), _MOST_CURVES)
    chart["layout"] |= {"showlegend": True, "legend": legend, "height": height}
    ticks = {"tickformat": ".3~s", "ticksuffix": unit, "minorloglabels": "complete", "tickangle": 0}
    chart["layout"]["xaxis"] |= ticks
    _scale_errors(chart)
    return chart


def _scale_errors(chart: Chart) -> None:
    """A log scale, with a place below it for an error of exactly 0, whose cost matters too."""
    errors = np.concatenate([trace["y"] for trace in chart["data"]])
    # Clipped so that every tick is a float.
    powers = np.log10(errors[errors > 0]).clip(-200, 300)
    if not len(powers):
        return
    low, high = math.floor(powers.min()), math.floor(powers.max()) + 1
    stride = math.ceil((high - low) / 6)
    ticks = {10.0**power: f"10<sup>{power}</sup>" for power in range(low, high + 1, stride)}
    bottom = low
    if (errors == 0).any():
        bottom -= stride
        ticks[10.0**bottom] = "exactly 0"
        for trace in chart["data"]:
            trace["y"] = np.where(trace["y"] == 0, 10.0**bottom, trace["y"])
    chart["layout"]["yaxis"] |= {
        "type": "log",
        "range": [bottom - stride / 5, high + stride / 5],
        "tickvals": list(ticks),
        "ticktext": list(ticks.values()),
    }
