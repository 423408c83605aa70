"""The linear model of a grid, refined until it agrees with the AC power flow at its optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dli import limits
from dli.errors import InputError
from dli.grid.central import with_allowances
from dli.grid.model import Grid, Reading
from dli.grid.problems.period import PU_PER_CURRENT, LimitedPeriod
from dli.numerics.arrays import Matrix, Vector

# Reactive power wastes no energy, so it is the cheaper.
REACTIVE_COST = 0.25
# The refinement ends once the model is this near the power flow, in p.u.
_AGREEMENT_PU = 1e-6
# After the first of the passes, new sensitivities gain little and can make the optimum swing.
PASSES, PASSES_WITH_SENSITIVITIES = 12, 5
_HALVINGS = 8


@dataclass(frozen=True)
class Limits:
    """A band in p.u., and a loading in percent where that is limited too."""

    v_min: float
    v_max: float
    max_loading: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.v_min < self.v_max < 2:
            raise InputError(
                f"{self.v_min:g} to {self.v_max:g} is no voltage band; give p.u., as in "
                "--v-min 0.95 --v-max 1.05"
            )
        if self.max_loading is not None and not 2 <= self.max_loading < np.inf:
            message = f"is {self.max_loading:g}; give percent of the rating, such as 100"
            raise InputError(message, key="--max-loading")

    def excess(self, reading: Reading) -> Vector:
        """How far each node, and then each limited terminal, is outside: in p.u., or as good as."""
        outside = np.maximum(reading.voltages - self.v_max, self.v_min - reading.voltages)
        if self.max_loading is None:
            return outside
        over = (reading.loadings - self.max_loading) / 100
        return np.concatenate([outside, PU_PER_CURRENT * over])


class Fit(NamedTuple):
    """A period's model, its optimum, and the AC power flow there if that converges."""

    period: LimitedPeriod
    u: Vector
    after: Reading | None
    error_pu: float


def linearise(grid: Grid, table: Matrix, before: Sequence[Reading], wanted: Limits) -> list[Fit]:
    """A model for each period, whose uncontrolled power flow is in `before`.

    All share the sensitivities of the period that is furthest outside its limits.
    """
    worst = int(np.argmax([wanted.excess(reading).max() for reading in before]))
    shape = model_at(grid, worst, table, wanted)
    first = refined(grid, worst, shape, before[worst], wanted, PASSES_WITH_SENSITIVITIES)
    return [
        first if at == worst else refined(grid, at, first.period, reading, wanted, 0)
        for at, reading in enumerate(before)
    ]


def model_at(
    grid: Grid, at: int, table: Matrix, wanted: Limits, form: type[LimitedPeriod] = LimitedPeriod
) -> LimitedPeriod:
    """The grid in that period, linearised where no agent acts."""
    reading = grid.solve(at)
    count, loaded = len(wanted.excess(reading)), wanted.max_loading is not None
    if (2 if loaded else 1) * count * 2 * len(table) > limits.ARRAY_NUMBERS:
        raise InputError(
            f"{count:,} limits and {len(table):,} agents are too many for one model; import a "
            "part of the grid, or make fewer generators controllable"
        )
    voltages, currents = grid.sensitivities(loaded)
    if not voltages.any() and not currents.any():
        raise InputError("nothing to control: every generator stands where the voltage is held")
    return form(
        generators=table,
        available=grid.available(at),
        reactive_cost=REACTIVE_COST,
        sensitivity=voltages,
        baseline=reading.voltages,
        v_min=wanted.v_min,
        v_max=wanted.v_max,
        current_sensitivity=currents,
        currents=reading.currents[: len(currents)],
        max_current=(wanted.max_loading or 100) / 100,
        allowance=np.zeros(count),
    )


def refined(
    grid: Grid,
    at: int,
    period: LimitedPeriod,
    before: Reading,
    wanted: Limits,
    renewals: int = PASSES,
    start: Vector | None = None,
) -> Fit:
    """Solve the model, move it to the power flow at that optimum, and repeat.

    In the first `renewals` passes its slopes move too. With all, this is sequential convex
    programming, and ends at a local optimum of the AC problem. `start` is a guess of that.
    """
    period = replace(period, available=grid.available(at))
    intact = wanted.excess(before) <= 0
    u, reading, fits = np.zeros_like(period.weights), before, []
    if start is not None:
        u, reading = _towards(grid, at, u, period.project(start[np.newaxis])[0])
        period = _with_new_slopes(grid, period) if renewals else period
    for done in range(PASSES):
        period, goal = with_allowances(period.through(u, *reading), intact)
        if np.array_equal(goal, u):
            return Fit(period, u, reading, 0.0)
        u, reading = _towards(grid, at, u, goal)
        if u is goal:
            fits.append(Fit(period, u, reading, _error(period, u, reading)))
        else:
            fits.append(Fit(period, u, None, np.inf))
        if fits[-1].error_pu < _AGREEMENT_PU:
            break
        if done < renewals:
            period = _with_new_slopes(grid, period)
    return min(fits, key=lambda fit: fit.error_pu)


def _with_new_slopes(grid: Grid, period: LimitedPeriod) -> LimitedPeriod:
    voltages, currents = grid.sensitivities(bool(len(period.currents)))
    return replace(period, sensitivity=voltages, current_sensitivity=currents)


def _error(period: LimitedPeriod, u: Vector, reading: Reading) -> float:
    true = period.through(u, *reading)
    currents = np.abs(true.currents - period.currents).max(initial=0)
    return float(max(np.abs(true.baseline - period.baseline).max(), PU_PER_CURRENT * currents))


def _towards(grid: Grid, at: int, start: Vector, goal: Vector) -> tuple[Vector, Reading]:
    """`goal`, or a point on the way there at which the power flow still converges."""
    for _ in range(_HALVINGS):
        try:
            return goal, grid.solve(at, goal)
        except InputError:
            goal = (start + goal) / 2
    return goal, grid.solve(at, goal)
