"""A run beside its baselines, period by period on the same AC power flow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dli.errors import InputError
from dli.grid.baselines import AcOptimum, LocalCurves
from dli.grid.linear import Limits
from dli.grid.model import Grid, Reading, extremes
from dli.grid.problems.fleet import Fleet
from dli.grid.problems.period import BAND_MARGIN_PU, LOADING_MARGIN_PERCENT
from dli.grid.ratings import delivered
from dli.grid.tables import CONTROLS
from dli.numerics.arrays import Matrix, Vector

RUN, NO_CONTROL, LOCAL_CURVES, AC_OPTIMUM = CONTROLS


class Moment(NamedTuple):
    """What the inverters delivered in one period, and what came of it."""

    u: Vector
    reading: Reading

    @property
    def curtailed_mw(self) -> float:
        return float(np.abs(self.u[0::2]).sum())

    @property
    def reactive_mvar(self) -> float:
        return float(np.abs(self.u[1::2]).sum())

    def outside(self, wanted: Limits) -> tuple[float, float]:
        """The p.u. outside the band, and the percent above the limit on loading or the rating."""
        voltages = wanted.excess(self.reading)[: len(self.reading.voltages)]
        over = self.reading.loadings - (wanted.max_loading or 100)
        return float(voltages.max(initial=0)), float(over.max(initial=0))

    def is_inside(self, wanted: Limits) -> bool:
        band, loading = self.outside(wanted)
        return band <= BAND_MARGIN_PU and loading <= LOADING_MARGIN_PERCENT


@dataclass(frozen=True)
class Score:
    """How one kind of control did over all periods."""

    v_min: float
    v_max: float
    loading_max: float | None
    minutes_outside_band: float
    depth_outside_band_pu: float
    minutes_overloaded: float
    depth_overloaded_percent: float
    curtailed_mwh: float
    reactive_mvarh: float
    # The mean of ½ Σ (ΔP² + w ΔQ²).
    objective: float


@dataclass
class Comparison:
    """For each of `CONTROLS`, a `Moment` per period. One that `failed` has a reason instead."""

    grid: Grid
    table: Matrix
    wanted: Limits
    reactive_cost: float
    moments: dict[str, list[Moment]] = field(default_factory=lambda: {n: [] for n in CONTROLS})
    failed: dict[str, str] = field(default_factory=dict)

    def add(self, decisions: Mapping[int, Vector]) -> None:
        """Follow the run's decisions in these periods."""
        grid = self.grid
        baselines: dict[str, LocalCurves | AcOptimum] = {
            LOCAL_CURVES: LocalCurves(grid, self.table),
            AC_OPTIMUM: AcOptimum(grid, self.table, self.wanted, self.reactive_cost),
        }
        for at, u in decisions.items():
            before = grid.solve(at)
            self.moments[NO_CONTROL].append(Moment(0 * u, before))
            self.moments[RUN].append(self.moment(at, u))
            for name in baselines.keys() - self.failed.keys():
                try:
                    self.moments[name].append(self.moment(at, baselines[name].decide(at, before)))
                except InputError as error:
                    self.failed[name] = error.message
                    del self.moments[name]

    def moment(self, at: int, u: Vector) -> Moment:
        u = delivered(self.table, self.grid.available(at), u)
        return Moment(u, self.grid.solve(at, u))

    def scores(self, minutes: float) -> Iterator[tuple[str, Score]]:
        """For periods of this length."""
        fleet = Fleet(self.table, np.zeros(len(self.table)), self.reactive_cost)
        for name, moments in self.moments.items():
            band, loading = np.transpose([each.outside(self.wanted) for each in moments])
            score = Score(
                *extremes(readings(moments)),
                minutes * int((band > BAND_MARGIN_PU).sum()),
                float(band.max()),
                minutes * int((loading > LOADING_MARGIN_PERCENT).sum()),
                float(loading.max()),
                minutes / 60 * sum(each.curtailed_mw for each in moments),
                minutes / 60 * sum(each.reactive_mvar for each in moments),
                float(np.mean([fleet.cost(each.u) for each in moments])),
            )
            yield name, score


def readings(moments: Sequence[Moment]) -> list[Reading]:
    return [each.reading for each in moments]
