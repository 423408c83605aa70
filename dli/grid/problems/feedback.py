"""The inverters' problem in closed loop: online feedback optimisation.

The agents know the slopes of voltages and currents roughly, and the loads not at all. In each step
they lay those slopes through what was measured, and take one step of the splitting on the result.
Where that comes to rest, the measured limits hold however wrong the slopes are.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dli.errors import RunError
from dli.graphs.blocks import Partition
from dli.grid.problems.coupled import InverterCost
from dli.grid.problems.fleet import Fleet
from dli.grid.problems.meters import Meters
from dli.grid.problems.period import BAND_MARGIN_PU, LOADING_MARGIN_PERCENT, LimitedPeriod
from dli.grid.problems.soft_limits import SoftLimits, price_caps
from dli.numerics.arrays import Matrix, Vector
from dli.problems.conditions import Conditions
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.gauges import Gauge
from dli.sets.shared import SharedSet

# The splitting's t, where the cost of ΔP has a curvature of 1. It is shorter than in open loop: the
# limits are then met in fewer steps, and the cost settles in more.
_STEP_SIZE = 0.5


class FeedbackInverters(Coupled):
    """Of `model`, only the slopes, the limits and the ratings count."""

    def __init__(self, model: LimitedPeriod, meters: Meters) -> None:
        self.model, self.meters = model, meters
        costs = [
            InverterCost(_MeasuredFleet(row[np.newaxis], model.reactive_cost)).part(_STEP_SIZE)
            for row in model.generators
        ]
        coupling = _MeasuredLimits(model, meters)
        super().__init__(Partition((2,) * len(costs)), costs, coupling, steady=False)
        self.gauges = (
            Gauge("voltage_pu", "Measured voltages", "p.u.", model.v_min, model.v_max),
            Gauge("loading_percent", "Measured loading", "%", None, 100 * model.max_current),
        )

    def read_gauges(self, measured: Mapping[int, Vector]) -> Matrix:
        told = [
            values[1:] if len(values := measured.get(agent, ())) == 1 + size else [np.nan] * size
            for agent, size in enumerate(self.meters.sizes)
        ]
        voltages, currents = self.meters.read(np.concatenate(told))
        return np.array(
            [
                [extreme.reduce(values, initial=np.nan) for extreme in (np.fmin, np.fmax)]
                for values in (voltages, 100 * np.abs(currents))
            ]
        )

    def objective(self, u: Vector, step: int) -> float:
        return self.model.cost(u)


@dataclass(frozen=True)
class _MeasuredFleet:
    """One inverter, with the power that it measures as available."""

    generator: Matrix
    reactive_cost: float

    def __call__(self, conditions: Conditions) -> Fleet:
        assert conditions.measured is not None
        return Fleet(self.generator, conditions.measured[:1], self.reactive_cost)


class _MeasuredLimits(Coupling):
    def __init__(self, model: LimitedPeriod, meters: Meters) -> None:
        self._model, self._meters, self._caps = model, meters, price_caps(model)
        self.reading_sizes = meters.sizes
        super().__init__(self._around(model, np.zeros_like(model.weights)))

    def at(self, conditions: Conditions, readings: Vector, u: Vector) -> SharedSet:
        return self._around(self._model.through(u, *self._meters.read(readings)), u)

    def measured_violation(self, u: Vector, readings: Vector, step: int) -> float | None:
        """In p.u. or as a share of a rating, and 0 within the margins."""
        model, (voltages, currents) = self._model, self._meters.read(readings)
        if not voltages.all():  # Some agent has not measured yet.
            return None
        band = float(np.maximum(voltages - model.v_max, model.v_min - voltages).max())
        over = float(np.abs(currents).max(initial=0)) - model.max_current
        band = band if band > BAND_MARGIN_PU else 0.0
        return max(band, over) if 100 * over > LOADING_MARGIN_PERCENT else band

    def readings(self, agent: int, conditions: Conditions) -> Vector:
        measured = conditions.measured
        assert measured is not None
        if len(measured) != (size := 1 + self.reading_sizes[agent]):
            raise RunError(f"the plant gave {len(measured)} values, and its meters make {size}")
        return measured[1:]

    def _around(self, model: LimitedPeriod, x: Vector) -> SharedSet:
        return SoftLimits(model, x, self._caps, self._meters.owners)
