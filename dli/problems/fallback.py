"""The agents' safe decisions: checking them, and drawing a proposal toward them."""

import numpy as np

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Vector
from dli.sets.product import Product
from dli.sets.shared import SharedLimits, SharedSet

# What adding up a row in another order can change, as a share of the size of its terms.
_ROUNDING = 1e-14
# With less room than this share of a row's terms, the row holds to the tolerance and not exactly.
_LEAST_ROOM = 1e-3


def require_safe(fallback: Vector, feasible: Product, limits: SharedSet) -> None:
    """Raise InputError if the fallbacks break an agent's set, or together a limit."""
    apart = np.abs(feasible.project(fallback) - fallback) > 1e-9 * np.abs(fallback)
    for agent, block in enumerate(Partition(feasible.sizes).blocks):
        if apart[block].any():
            raise InputError(f"the fallback of agent {agent} is outside its set; move it inside")
    assert isinstance(limits, SharedLimits)
    used, slack = limits.matrix @ fallback, _ROUNDING * (abs(limits.matrix) @ np.abs(fallback))
    if ((used > limits.upper + slack) | (used < limits.lower - slack)).any():
        raise InputError(
            f"with every agent at its fallback, {limits.describe_violation(fallback)}; give "
            "fallbacks that together meet the limits"
        )


def safe_fraction(limits: SharedSet, fallback: Vector, proposal: Vector, tolerance: float) -> float:
    """The largest θ ≤ 1 for which fallback + θ (proposal − fallback) breaks no inequality.

    Equations are left out. Where a limit has moved past the fallbacks, the total may not get worse
    than theirs. Where they leave almost no room, the solver's own error would force θ = 0, so the
    `tolerance` is allowed there.
    """
    assert isinstance(limits, SharedLimits)
    base, rise = (np.asarray(limits.matrix @ each) for each in (fallback, proposal - fallback))
    size = abs(limits.matrix) @ np.maximum(np.abs(fallback), np.abs(proposal))
    room = np.maximum(np.where(rise > 0, limits.upper - base, base - limits.lower), 0)
    counted = (rise != 0) & (limits.lower != limits.upper)
    room = room + np.where(room < _LEAST_ROOM * size, tolerance, -_ROUNDING) * size
    return float(np.clip(room[counted] / np.abs(rise[counted]), 0, 1).min(initial=1.0))
