"""What a feeder's inverters can deliver, and what that costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dli.numerics.arrays import Matrix, Vector
from dli.sets.inverter import project_powers

# The columns of the `generators` table.
COLUMNS = ("rating_mva", "p_min_mw", "q_min_mvar", "q_max_mvar", "q_mvar")


@dataclass(frozen=True)
class Fleet:
    """The inverters while the weather stands still. Their cost is ½ Σ (ΔP² + w ΔQ²)."""

    # A row of `COLUMNS` for each.
    generators: Matrix
    # Each one's MW if it is not curtailed.
    available: Vector
    # w
    reactive_cost: float

    @cached_property
    def weights(self) -> Vector:
        return np.tile([1.0, self.reactive_cost], len(self.available))

    @cached_property
    def uncontrolled(self) -> Vector:
        """Each generator's (P, Q) at u = 0."""
        return np.column_stack([self.available, self.generators[:, 4]]).ravel()

    @cached_property
    def limits(self) -> Matrix:
        """One column per generator, as in `Inverter.limits`."""
        rating, p_min, q_min, q_max, _ = self.generators.T
        return np.array([rating, np.minimum(p_min, self.available), self.available, q_min, q_max])

    @cached_property
    def box(self) -> tuple[Vector, Vector]:
        """A lower and an upper bound on u."""
        rating, p_min, p_max, q_min, q_max = self.limits
        lower = np.column_stack([p_min, np.maximum(q_min, -rating)]).ravel()
        upper = np.column_stack([p_max, np.minimum(q_max, rating)]).ravel()
        return lower - self.uncontrolled, upper - self.uncontrolled

    def cost(self, u: Vector) -> float:
        return 0.5 * float(self.weights @ (u * u))

    def project(self, rows: Matrix, agents: slice = slice(None)) -> Matrix:
        """Each row of these agents' blocks, moved into what they can deliver."""
        origin = self.uncontrolled.reshape(-1, 2)[agents].ravel()
        return project_powers(rows + origin, self.limits[:, agents]) - origin
