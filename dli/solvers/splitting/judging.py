"""How far an iterate is from optimal, and whether the problem has an answer at all."""

from typing import NamedTuple

import numpy as np

from dli.errors import Unsolvable
from dli.numerics.arrays import Vector
from dli.sets.shared import SharedSet
from dli.solvers.splitting.iteration import Iterate

# Where the decisions or the prices go to zero, they count as this share of their first size.
_FLOOR = 1e-3
# Prices or decisions that have grown by this factor have no finite answer to go to.
_RUNAWAY = 1e9


class Judgement(NamedTuple):
    # The larger of the primal and the dual residual, each relative to its own terms.
    residual: float
    # The length that the primal residual is relative to.
    scale: float


def judge(now: Iterate, limits: SharedSet, first_steps: Vector, first_sizes: Vector) -> Judgement:
    """Raises Unsolvable for limits that cannot be met, and for a cost with no lower bound.

    y − x is both residuals: it is how far x is from the limits, and it is −t (∂f(x) + Aᵀλ).
    `first_steps` and `first_sizes` have each value's first t, and the size of its first decision.
    """
    present = now.t > 0
    growth = now.t / first_steps
    decisions = max(now.norm(now.x), _FLOOR * now.norm(first_sizes))
    gradients = max(now.norm(now.v - now.x), now.norm(now.t * now.forces))
    error = now.norm(now.residual)
    dual = error / max(gradients, _FLOOR * now.norm(growth * first_sizes))
    # Also without the metric, which makes little of an agent that has a large t.
    scale = float(
        max(np.linalg.norm(now.x[present]), _FLOOR * np.linalg.norm(first_sizes[present]))
    )
    primal = max(error / decisions, float(np.linalg.norm(now.residual)) / scale)
    primal = max(primal, limits.relative_violation(now.x))

    # Both in the units of a decision: the move that the prices would cause in a first step.
    pull = float(np.linalg.norm(first_steps * now.forces))
    start = float(np.linalg.norm(np.maximum(first_sizes[present], limits.length or 0.0)))
    if pull > _RUNAWAY * max(scale, start) and limits.violation(now.x) > 0:
        raise Unsolvable(f"the limits cannot be met: at best, {limits.describe_violation(now.x)}")
    push = float(np.linalg.norm((now.v - now.x)[present] / growth[present]))
    if scale > _RUNAWAY * max(push, start) and dual > _FLOOR:
        raise Unsolvable(
            f"the problem is unbounded: the cost still falls at decisions of size {scale:.2g}; "
            "bound them with `sets` or a limit"
        )
    return Judgement(max(primal, dual), scale)
