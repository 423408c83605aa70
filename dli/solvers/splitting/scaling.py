"""The step sizes, in the problem's own units: t = level × shape.

The shape of a value is its size over the size of its gradient, as in Lorenz and Tran-Dinh,
"Non-stationary Douglas-Rachford and ADMM" (2019). A probe gives the least of both sizes, and the
run raises them. The level is common to all agents, and follows the primal weight of PDLP
(Applegate et al., 2021, Algorithm 3).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dli.numerics.arrays import Matrix, Vector
from dli.problems.conditions import Conditions
from dli.solvers.splitting.local import LocalProblem, NotConvex, Request

# PDLP restarts once this share of all its iterations has passed since the last restart.
_RESTART_SHARE = 0.36
_SMOOTHING = 0.5
# A change of t discards the acceleration's history, so as in OSQP a small one is not made.
_LEAST_CHANGE = 3.0
_MOST_CHANGE = 30.0
# Where there is no solution, the level and the shapes stop at this factor, and the run can settle.
_RANGE = 1e12
# A probe tries the powers of this ratio as step sizes, up to this one.
_RATIO, _LAST_POWER = 100.0, 12
# A probe may be off by this factor, so it cannot tell values apart that differ by less.
_ROUGH = 10.0
# A move so many times the room under the shared limits is not followed further.
_CAP = 30.0


class Scale(NamedTuple):
    """What a probe found of each value: a place in the set, how far from there the cost draws
    the value, and the t that takes it half that way."""

    origin: Vector
    length: Vector
    step: Vector

    @property
    def gradient(self) -> Vector:
        return self.length / self.step

    def first_steps(self, per_value: bool) -> Vector:
        return self.step if per_value else np.full(len(self.step), _middle(self.step))

    def shape(self, now: Vector, y: Vector, forces: Vector, per_value: bool) -> Vector:
        """The shape at decisions `y` under these `forces`, where it was `now`."""
        first = self.first_steps(per_value)
        sizes = np.array([self.length, np.abs(y - self.origin), np.abs(forces) * first])
        if not per_value:
            sizes = np.linalg.norm(sizes, axis=1, keepdims=True)
        growth = np.maximum(sizes[0], sizes[1]) / np.maximum(sizes[0], sizes[2])
        shape = first * np.minimum(growth, _RANGE)
        return shape if np.abs(np.log(shape / now)).max() > math.log(_ROUGH) else now


def tuning_is_due(age: int) -> bool:
    due = 1
    while due < age:
        due = math.ceil(due / (1 - _RESTART_SHARE))
    return due == age


def rescaling(level: float, decisions: float, gradients: float) -> float:
    """The factor for the level, from the squared changes since it was last looked at.

    They are measured in the metric of the present t, in which they should be equal.
    """
    if not (decisions or gradients):
        return 1.0
    factor = (decisions / gradients) ** (_SMOOTHING / 2) if gradients else math.inf
    factor = min(max(factor, 1 / _MOST_CHANGE), _MOST_CHANGE)
    small = 1 / _LEAST_CHANGE < factor < _LEAST_CHANGE
    return 1.0 if small or not 1 / _RANGE < level * factor < _RANGE else factor


def probe(local: LocalProblem, start: Vector, room: Matrix, at: Conditions) -> Scale:
    """Follows the cost from the `start` and from a second point. `room` is as in `Usage.room`.

    For a quadratic cost the step is the inverse of the curvature, and for a linear one half the
    time to cross the set. A bound or a limit counts only if the cost draws the value to it.
    """
    demand, down, up = room
    unit = np.where(np.isfinite(demand), demand, np.minimum(up, 1.0))
    if local.step_size:
        return Scale(start, unit, np.full(len(start), local.step_size))
    origin = start
    found: list[tuple[Vector, Vector]] = []
    with np.errstate(all="ignore"):
        for shift in (unit, 0.0, -unit):
            if len(found) == 2 and np.any(found, axis=(0, 1)).all():
                break
            # A failure here is no fault of the problem. One that is will show in the first step.
            try:
                origin = local.nearest(start + shift, at)
            except Exception:
                continue
            found.append(_follow(local, origin, unit, (down, up), at))
    lengths, steps = np.array([*found, np.zeros((2, len(start)))]).swapaxes(0, 1)
    length = lengths.max(axis=0)
    seen, known = lengths > length / _RATIO, length > 0
    if not known.any():
        return Scale(origin, unit, unit * unit)
    least = np.min(steps, axis=0, where=seen, initial=math.inf)
    most = np.max(steps, axis=0, where=seen, initial=0.0)
    step = np.sqrt(np.where(known, least, 0.0) * most)
    usual = min(_middle(step[known]), local.longest_step(_middle(length[known]), at))
    alike = ~known | ((least < _ROUGH * usual) & (usual < _ROUGH * most))
    length = np.where(known, length, _middle(length[known]))
    if usual < _middle(step[known]):
        alike[:] = True
    return Scale(origin, length, np.where(alike, usual, step))


def _follow(
    local: LocalProblem, origin: Vector, unit: Vector, room: tuple[Vector, Vector], at: Conditions
) -> tuple[Vector, Vector]:
    """How far prox_t(origin) moves each value as t grows, and when it is half-way; or zeros."""
    size, noise = len(origin), 1e-9 * np.abs(origin) + local.noise
    moves: dict[int, Vector] = {}
    slopes: dict[int, Vector] = {}
    t, cap = np.ones(size), np.full(size, math.inf)

    def move(power: int, tried: NDArray[np.bool_]) -> Vector:
        """Where the local solver fails, the values keep their last move."""
        t[tried | (not local.steps_per_value)] = _RATIO**power
        moves[power] = moves[min(moves, key=lambda p: abs(p - power))] if moves else np.zeros(size)
        try:
            accuracy = 1e-3 * float(np.min(np.where(tried, unit / np.sqrt(t), math.inf)))
            x, v, _ = local.prox(Request(origin, t.copy(), at, origin, accuracy, probing=True))
        except NotConvex:
            raise
        except Exception:
            return moves[power]
        slopes[power] = np.where(tried, np.abs(v - x) / t, np.nan)
        moved = np.where(np.abs(x - origin) > noise, np.abs(x - origin), 0.0)
        cap[tried & (moved > 0)] = np.where(x < origin, *room)[tried & (moved > 0)]
        moves[power] = np.where(tried & np.isfinite(moved), moved, moves[power])
        return moves[power]

    # Down until all moves shrink with t, and then up until none grows.
    power, everything = 0, np.ones(size, bool)
    last = move(0, everything)
    while power > -_LAST_POWER:
        before, last = last, move(power := power - 1, everything)
        if not ((last > before / 2) | (last > cap / 2)).any():
            break
    power, before, last, open_ = 0, moves[-1], moves[0], everything
    while power < _LAST_POWER:
        open_ = open_ & ((last > 2 * before) | (last == 0)) & (last < _CAP * cap)
        if not open_.any():
            break
        power += 1 if last[open_].any() else 3
        before, last = last, move(power, open_)
        if power not in slopes and last[open_].all():
            # The local solver gave up before anything stopped these values.
            break
    length = np.where(last < _CAP * cap, last, cap)
    length = np.where(open_ & (last > 0) | (length > 1e15), np.minimum(unit, cap), length)
    step = np.zeros(size)
    for power in sorted(moves):
        short = (moves[power] > 0) & (moves[power] <= length / 2)
        step[short] = (_RATIO**power * (length - moves[power]) / moves[power])[short]
        # The set may stop a move long before the curvature does. A secant sees only the curvature.
        if power in slopes and power - 1 in slopes:
            secant = (moves[power] - moves[power - 1]) / (slopes[power - 1] - slopes[power])
            step = np.where(short & (secant > step) & (secant < _ROUGH * step), secant, step)
    return length * (step > 0), step


def _middle(values: Vector) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
