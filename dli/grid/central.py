"""The optimum of a period, found by one solver that sees everything."""

import math

import numpy as np

from dli.numerics.arrays import Vector
from dli.problems.inverters import Period

# Steps for each √κ: the error then has shrunk by e^(−40), if nothing stopped it sooner.
_STEPS = 80


def optimum(period: Period, start: Vector | None = None, tolerance: float = 1e-7) -> Vector:
    """Nesterov's projected gradient with restarts, to about `tolerance` relative to ‖u‖."""
    lipschitz = period.lipschitz()
    condition = lipschitz / float(period.weights.min())
    u = ahead = np.zeros_like(period.weights) if start is None else start
    run = 0
    for _ in range(math.ceil(_STEPS * math.sqrt(condition))):
        new: Vector = period.project((ahead - period.gradient(ahead) / lipschitz)[np.newaxis])[0]
        move = new - ahead
        # Strong convexity puts the optimum within 2κ such moves.
        if 2 * condition * np.linalg.norm(move) <= tolerance * np.linalg.norm(new):
            return new
        run = 0 if move @ (new - u) < 0 else run + 1
        u, ahead = new, new + run / (run + 3) * (new - u)
    return u


def relative_gap(objective: float, best: float) -> float | None:
    """None where the best is zero and the objective is not."""
    if best > 0:
        return max(objective - best, 0.0) / best
    return None if objective > 0 else 0.0
