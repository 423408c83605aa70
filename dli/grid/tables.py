"""The tables that a check leaves in a run's folder, for `dli report` and for the user."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from dli.errors import InputError
from dli.grid.comparison import NO_CONTROL, RUN, Comparison, Moment, Score
from dli.grid.model import extremes
from dli.grid.problems.fleet import Fleet
from dli.record import feeder_tables, files


def write_worst_period(folder: Path, found: Comparison, periods: Sequence[int]) -> None:
    """Of the one that is furthest outside the limits with no control."""
    grid, wanted, layout = found.grid, found.wanted, found.grid.layout
    worst = int(np.argmax([wanted.excess(m.reading).max() for m in found.moments[NO_CONTROL]]))
    (_, before), (u, after) = found.moments[NO_CONTROL][worst], found.moments[RUN][worst]
    voltages = zip(layout.nodes, before.voltages.tolist(), after.voltages.tolist(), strict=True)
    band = wanted.v_min, wanted.v_max
    _write(folder, feeder_tables.VOLTAGES, ((*row, *band) for row in voltages))
    loadings = np.transpose([layout.by_branch(each.loadings) for each in (before, after)]).tolist()
    rows = zip(layout.branches, loadings, strict=True)
    _write(
        folder, feeder_tables.LOADINGS, ((*name, *row, wanted.max_loading) for name, row in rows)
    )
    alone = Fleet(found.table, grid.available(periods[worst]), 1.0).uncontrolled
    powers = np.hstack([alone.reshape(-1, 2), (alone + u).reshape(-1, 2)]).tolist()
    inverters = ((g.id, g.bus, *row) for g, row in zip(grid.generators, powers, strict=True))
    _write(folder, feeder_tables.INVERTERS, inverters)


def write_scores(folder: Path, scores: Mapping[str, Score]) -> None:
    _write(folder, feeder_tables.SCORES, ((name, *astuple(s)) for name, s in scores.items()))


def write_course(
    folder: Path, minutes: Sequence[float], moments: Mapping[str, Sequence[Moment]]
) -> None:
    rows = (
        (name, minute, *extremes([each.reading]), each.curtailed_mw, each.reactive_mvar)
        for name, course in moments.items()
        for minute, each in zip(minutes, course, strict=True)
    )
    _write(folder, feeder_tables.COURSE, rows)


def _write(folder: Path, table: feeder_tables.Table, rows: Iterable[Sequence[object]]) -> None:
    path = folder / table.file
    try:
        files.replace(path, files.to_csv((*table.labels, *table.numbers), rows))
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", file=path) from None
