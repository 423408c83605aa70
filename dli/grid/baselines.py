"""What an engineer would do without dli: local curves, or one optimiser that knows everything."""

from dataclasses import replace

import numpy as np

from dli.errors import InputError
from dli.grid.central import RoundPeriod
from dli.grid.linear import PASSES, Limits, model_at, refined
from dli.grid.model import Grid, Reading
from dli.grid.problems.fleet import Fleet
from dli.grid.problems.period import LimitedPeriod
from dli.grid.ratings import rated_mw
from dli.numerics.arrays import Matrix, Vector

# The defaults of IEEE 1547-2018 for category B: p.u., and then shares of the inverter's rating,
# which is that of apparent power for volt-var and that of active power for volt-watt.
_VOLT_VAR = (0.92, 0.98, 1.02, 1.08), (0.44, 0, 0, -0.44)
_VOLT_WATT = (1.06, 1.10), (1, 0)
# As a share of the largest rating.
_SETTLED = 1e-6
_ITERATIONS = 500
# New sensitivities take hundreds of power flows in OpenDSS. With older ones the limits still hold
# exactly, and the cost is off by the square of their error.
_MINUTES_PER_RENEWAL = 15


class LocalCurves:
    """Each inverter follows its own voltage, with volt-var and volt-watt at once.

    The curves respond within seconds, so each period shows where they come to rest. Reactive power
    has priority, and an inverter on several phases uses their mean.
    """

    def __init__(self, grid: Grid, table: Matrix) -> None:
        self._grid, self._table, self._rated_mw = grid, table, rated_mw(grid, table)
        place = {node: at for at, node in enumerate(grid.layout.nodes)}
        self._means = np.zeros((len(table), len(place)))
        for row, nodes in zip(self._means, grid.own_nodes, strict=True):
            row[[place[node] for node in nodes]] = 1 / max(len(nodes), 1)
        self._last = np.zeros(2 * len(table))

    def decide(self, at: int, before: Reading) -> Vector:
        fleet = Fleet(self._table, self._grid.available(at), 1.0)
        u: Vector = fleet.project(self._last[np.newaxis])[0]
        damping, last = 1.0, np.zeros_like(u)
        for _ in range(_ITERATIONS):
            move = self._response(fleet, self._grid.solve(at, u).voltages) - u
            if np.abs(move).max() <= _SETTLED * fleet.limits[0].max():
                self._last = u
                return u
            # Steep curves on a weak feeder overshoot. The secant gives the step that would not.
            if last.any() and (shrinkage := float((last - move) @ last / (last @ last))) > 0:
                damping = min(damping / shrinkage, 2 * damping, 1.0)
            u, last = u + damping * move, move
        raise InputError("they do not come to rest")

    def _response(self, fleet: Fleet, voltages: Vector) -> Vector:
        own = self._means @ voltages
        rating, p_min, p_max, q_min, q_max = fleet.limits
        q = np.clip(rating * np.interp(own, *_VOLT_VAR), q_min, q_max)
        most = np.minimum(self._rated_mw * np.interp(own, *_VOLT_WATT), np.sqrt(rating**2 - q**2))
        powers = np.column_stack([np.clip(most, p_min, p_max), q]).ravel()
        return np.asarray(powers - fleet.uncontrolled)


class AcOptimum:
    """The agents' own problem on the true AC power flow, with the loads known and no delay."""

    def __init__(self, grid: Grid, table: Matrix, wanted: Limits, reactive_cost: float) -> None:
        self._grid, self._table, self._wanted = grid, table, wanted
        self._reactive_cost = reactive_cost
        self._model: LimitedPeriod | None = None
        self._last: Vector | None = None

    def decide(self, at: int, before: Reading) -> Vector:
        grid, wanted = self._grid, self._wanted
        if wanted.excess(before).max() <= 0:
            self._last = None
            return np.zeros(2 * len(self._table))
        if self._last is None or self._model is None:
            model = model_at(grid, at, self._table, wanted, RoundPeriod)
            self._model = replace(model, reactive_cost=self._reactive_cost)
        renew = self._last is None or at % min(grid.periods_per_row, _MINUTES_PER_RENEWAL) == 0
        fit = refined(grid, at, self._model, before, wanted, PASSES if renew else 0, self._last)
        if fit.after is None:
            raise InputError("the AC power flow does not converge on the way there")
        self._model, self._last = fit.period, fit.u
        return fit.u
