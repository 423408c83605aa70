"""The steps that the live page draws, in a fixed amount of memory."""

import math
from collections import deque
from pathlib import Path

import numpy as np

from dli.charts.decisions import Decisions, Followed
from dli.charts.look import shown
from dli.charts.system import MEASUREMENTS, Series, first_values
from dli.numerics.arrays import Matrix, Vector
from dli.record import files
from dli.record.ledger import Ledger
from dli.record.loads import BOUNDS, FOLLOWED_LIMITS, part_names
from dli.record.totals import Row

# An endless run shows this many of its latest steps; any other, up to twice as many of them all.
SHOWN = 1000
_COLUMNS = (*Row._fields, "active_seconds")
_FIELDS, _FIRST_U = len(Row._fields), len(_COLUMNS)


class History:
    """One thread records, and any may read."""

    def __init__(self, ledger: Ledger, folder: Path | None) -> None:
        scenario = ledger.scenario
        self._ledger = ledger
        self._followed = Followed.among(scenario.ids, scenario.problem.partition.sizes)
        self._first_gauge = _FIRST_U + len(self._followed.names)
        self._shown = shown(len(scenario.ids))
        # After the gauges come the series of a `System`, where its charts use them.
        labels, acts = scenario.spec.labels, ledger.verdict.acts
        self._shapes = [
            (FOLLOWED_LIMITS * acts, BOUNDS + len(part_names(scenario.ids))),
            (len(self._shown) * (acts or bool(labels and labels.paths)), 2),
            (len(self._shown) * bool(scenario.closed_loop), MEASUREMENTS),
        ]
        widths = [2 * len(scenario.problem.gauges), *map(math.prod, self._shapes)]
        *self._starts, self._width = np.cumsum([self._first_gauge, *widths]).tolist()
        self._endless = ledger.settings.steps is None
        # Rows of a step's columns, followed coordinates and gauges, and how many are in use.
        self._table = (self._blank(), 0)
        # Steps that share a quotient by this share a row, and the latest of them has it.
        self._stride = 1
        self._newest = -1
        self._paced = scenario.spec.control.period > 0
        self._spent_seconds = float(ledger.usage.seconds.sum())
        self._recoveries_seen = ledger.totals.recoveries
        self.recoveries: deque[int] = deque(maxlen=100)
        if folder and ledger.totals.steps:
            self._recall(folder / files.STEPS)

    def record(self, row: Row) -> None:
        self._keep(row, self._active_seconds() if self._paced else math.nan, self._ledger.u)
        if self._ledger.totals.recoveries != self._recoveries_seen:
            self._recoveries_seen = self._ledger.totals.recoveries
            self.recoveries.append(row.step)

    def read(self) -> tuple[dict[str, Vector], Decisions, Matrix, list[Series | None]]:
        """The matrix has each gauge's lowest and highest reading, side by side."""
        rows, used = self._table
        rows = rows[max(used - SHOWN, 0) if self._endless else 0 : used].copy()
        columns = dict(zip(_COLUMNS, rows.T, strict=False))
        # A step's update gives the u of the next one.
        steps = columns["step"] + 1
        _, followed, gauges, *flat = np.hsplit(rows, [_FIRST_U, *self._starts])
        series: list[Series | None] = []
        for values, shape, x in zip(flat, self._shapes, (steps, steps, steps - 1), strict=True):
            known = ~np.isnan(values).all(axis=1)
            series.append(
                Series(x[known], values[known].reshape(-1, *shape)) if known.any() else None
            )
        if loads := series[0]:
            series[0] = Series(loads.steps, loads.values[:, ~np.isnan(loads.values[-1, :, 0])])
        return columns, Decisions(self._followed, steps, followed, self._ledger.u), gauges, series

    def _active_seconds(self) -> float:
        """What the step took the average agent. Agents leave the pause out of what they report."""
        before, self._spent_seconds = self._spent_seconds, float(self._ledger.usage.seconds.sum())
        return (self._spent_seconds - before) / len(self._ledger.topology.present) or math.nan

    def _blank(self) -> Matrix:
        return np.full((2 * SHOWN, self._width), np.nan)

    def _keep(self, row: tuple[float | None, ...], active_seconds: float, u: Vector | None) -> None:
        rows, used = self._table
        step = int(row[0] or 0)
        if step // self._stride == self._newest // self._stride:
            used -= 1
        elif used == len(rows):
            # A new array, since a reader may be copying the old one.
            kept = rows[SHOWN:] if self._endless else rows[1::2]
            rows, used = self._blank(), SHOWN
            rows[:SHOWN] = kept
            self._stride *= 1 if self._endless else 2
        rows[used, :_FIRST_U] = (*row, active_seconds)
        if u is not None:
            rows[used, _FIRST_U : self._first_gauge] = u[self._followed.coordinates]
            gauges = self._ledger.scenario.problem.read_gauges(self._ledger.measured)
            for start, values in zip(self._starts, (gauges, *self._of_the_system(u)), strict=True):
                rows[used, start : start + values.size] = values.ravel()
        self._table, self._newest = (rows, used + 1), step

    def _of_the_system(self, u: Vector) -> list[Matrix]:
        ledger, none = self._ledger, np.empty((0, 0))
        loads, decisions, measured = (count for count, _ in self._shapes)
        blocks = ledger.scenario.problem.partition.blocks
        known = ledger.loads(loads) if loads else None
        firsts = [u[np.newaxis, blocks[agent]] for agent in self._shown[:decisions]]
        readings = [ledger.measured.get(a, none).reshape(1, -1) for a in self._shown[:measured]]
        return [
            none if known is None else known,
            first_values(firsts, 2) if firsts else none,
            first_values(readings, MEASUREMENTS) if readings else none,
        ]

    def _recall(self, path: Path) -> None:
        """Take up a resumed run's earlier steps. The page can do without any that are damaged."""
        steps = self._ledger.totals.steps
        if not self._endless:
            self._stride = 1 << (steps // (2 * SHOWN)).bit_length()
        try:
            with path.open("rb") as lines:
                wanted = (line for n, line in enumerate(lines) if n and n % self._stride == 0)
                for line in deque(wanted, 2 * SHOWN):
                    row = tuple(float(cell or math.nan) for cell in line.rstrip().split(b","))
                    if len(row) == _FIELDS and row[0] < steps:
                        self._keep(row, math.nan, None)
        except (OSError, ValueError):
            return
