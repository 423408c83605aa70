"""Douglas-Rachford splitting on the whole vector: from one iterate to the next point.

With x = prox_{tf}(v) from the agents, a plain step is

    y = proj_C(2x − v),    v ← v + λ (y − x).

Each agent has its own step size t, so lengths are measured in the metric 1/t. In that metric the
step is an averaged map for convex costs, and the residual y − x never grows.

As in SCS and COSMO, Anderson acceleration mixes the latest points, and a safeguard takes back a
step that made the residual worse. As in PDLP, t is rebalanced now and then from how far the
decisions and the prices have moved. docs/coupled.md has the method in full.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dli.numerics.arrays import Matrix, Vector
from dli.sets.shared import SharedSet

# Over-relaxation, which helps wherever the safeguard is there to catch it.
_RELAXATION = 1.6
# Anderson's memory, and the regularisation of its least squares on normalised columns.
_MEMORY = 20
_REGULARISATION = 1e-6
# A residual that changes by less than this share is a straight path, along which strides double.
_STRAIGHT = 0.15
# For this many steps an accelerated step may double the residual. After that it must lower it.
_BOLD_STEPS = 64
# From this step on t is fixed and there are no strides, which the proof of convergence needs.
_LAST_TUNING = 4096
# t changes only by more than the first factor, and never by more than the second at once.
_LEAST_RESCALING, _MOST_RESCALING = 3.0, 30.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """What an agent works out from its replica. All are whole vectors."""

    x: Vector
    v: Vector
    t: Vector
    y: Vector

    @classmethod
    def of(cls, x: Vector, v: Vector, t: Vector, limits: SharedSet) -> tuple[Self, Vector]:
        """The iterate, and the multipliers of the limits."""
        y, prices = limits.project(2 * x - v, t)
        return cls(x, v, t, y), prices

    @cached_property
    def weights(self) -> Vector:
        """The metric. An absent agent's values have t = 0, and count for nothing."""
        return np.divide(1, np.sqrt(self.t), out=np.zeros_like(self.t), where=self.t > 0)

    @cached_property
    def residual(self) -> Vector:
        """Where a plain step moves v."""
        return self.y - self.x

    @cached_property
    def forces(self) -> Vector:
        """Aᵀλ: the price that the limits put on each decision."""
        return (2 * self.x - self.v - self.y) * np.square(self.weights)

    def under(self, t: Vector) -> Vector:
        """The v that stands for the same decisions and prices under other step sizes."""
        return self.y - t * self.forces

    def norm(self, vector: Vector) -> float:
        return float(np.linalg.norm(vector * self.weights))


class GameIterate(Iterate):
    """The other order, as in Davis and Yin's splitting, so that each player can answer y:

    y = proj_C(v),    x = prox_{tf(·, y)}(2y − v),    v ← v + λ (x − y).
    """

    @classmethod
    def of(cls, x: Vector, v: Vector, t: Vector, limits: SharedSet) -> tuple[Self, Vector]:
        y, prices = limits.project(v, t)
        return cls(x, v, t, y), prices

    @cached_property
    def residual(self) -> Vector:
        return self.x - self.y

    @cached_property
    def forces(self) -> Vector:
        return (self.v - self.y) * np.square(self.weights)

    def under(self, t: Vector) -> Vector:
        return self.y + t * self.forces


_NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class Memory:
    """What the iteration carries from step to step. Its fields are a valid private state."""

    # The steps since it began, and the count at which t is next looked at.
    age: int = 0
    next_tuning: int = 1
    # The decisions, forces and residual when t was last looked at.
    tuned_x: Vector = field(default_factory=_NONE.copy)
    tuned_forces: Vector = field(default_factory=_NONE.copy)
    tuned_residual: float = math.inf
    # The factor by which t may still grow, once it has proved too long.
    headroom: float = math.inf
    # The latest plain steps, and their residuals in the metric, one per row.
    targets: Matrix = field(default_factory=_NONE.copy)
    residuals: Matrix = field(default_factory=_NONE.copy)
    # Whether the last step was accelerated, and the stride that it took.
    accelerated: bool = False
    stride: float = 1.0


class Move(NamedTuple):
    # For the present step sizes, which are then to change by the factor `rescaling`.
    v: Vector
    rescaling: float
    memory: Memory


def plain_move(
    now: Iterate, memory: Memory, relaxation: float, most_rescaling: float, tunes: bool
) -> Move:
    """For replicas that differ between agents, or a problem that changes: no history is used."""
    memory, pace = replace(memory, age=memory.age + 1), math.ceil(4 / relaxation)
    if tunes and (move := _tuned(now, memory, most_rescaling, pace)):
        return move
    return Move(
        now.v + relaxation * now.residual, 1.0, _noted(now, memory, pace) if tunes else memory
    )


def accelerated_move(now: Iterate, memory: Memory, most_rescaling: float) -> Move:
    """For exact replicas, from which all agents work out the same move."""
    memory = replace(memory, age=memory.age + 1)
    residual = now.residual * now.weights
    length = float(np.linalg.norm(residual))
    if memory.accelerated and length > _allowed_growth(memory) * np.linalg.norm(
        memory.residuals[-1]
    ):
        return Move(memory.targets[-1], 1.0, without_history(memory))
    if move := _tuned(now, memory, most_rescaling, 1):
        return move
    memory, target = _noted(now, memory, 1), now.v + _RELAXATION * now.residual
    if not len(memory.targets):
        return Move(target, 1.0, _restarted(memory, target, residual))
    straight = np.linalg.norm(residual - memory.residuals[-1]) < _STRAIGHT * length
    if straight and memory.age < _LAST_TUNING:
        stride = 2 * memory.stride
        memory = replace(_restarted(memory, target, residual), accelerated=True, stride=stride)
        return Move(now.v + stride * _RELAXATION * now.residual, 1.0, memory)
    targets = np.vstack([memory.targets[-_MEMORY:], target])
    residuals = np.vstack([memory.residuals[-_MEMORY:], residual])
    memory = replace(memory, targets=targets, residuals=residuals, accelerated=True, stride=1.0)
    return Move(_anderson(now, targets, residuals), 1.0, memory)


def _anderson(now: Iterate, targets: Matrix, residuals: Matrix) -> Vector:
    """The mix of the latest targets whose residuals cancel best (type II)."""
    moves, changes = np.diff(targets, axis=0), np.diff(residuals, axis=0)
    gram = changes @ changes.T
    sizes = np.diag(gram) + [now.norm(move) ** 2 for move in moves] + 1e-300
    shares = np.linalg.solve(gram + np.diag(_REGULARISATION * sizes), changes @ residuals[-1])
    mixed: Vector = targets[-1] - shares @ moves
    return mixed


def _allowed_growth(memory: Memory) -> float:
    if memory.age <= _BOLD_STEPS:
        return 2.0
    return 1 + 1e-6 if memory.stride > 1 else 0.999


def _tuned(now: Iterate, memory: Memory, most_rescaling: float, pace: int) -> Move | None:
    """The same decisions and prices under a better t, if it is time and there is one."""
    if not (_tuning_is_due(memory, pace) and len(memory.tuned_x)):
        return None
    primal = now.norm(now.x - memory.tuned_x)
    dual = now.norm(now.t * (now.forces - memory.tuned_forces))
    if not (primal or dual):
        return None
    rescaling = min(max(primal / dual if dual else math.inf, 1 / _MOST_RESCALING), _MOST_RESCALING)
    if most_rescaling < math.inf:
        # A game's step is not an averaged map, and too long a one makes the residual grow.
        grew = memory.age > 8 * pace and now.norm(now.residual) > memory.tuned_residual
        rescaling = min(rescaling, 1 / 4 if grew else most_rescaling, memory.headroom)
        if grew:
            memory = replace(memory, headroom=rescaling)
    if 1 / _LEAST_RESCALING < rescaling < _LEAST_RESCALING:
        return None
    memory = without_history(_noted(now, memory, pace))
    # Residuals under different t cannot be compared.
    memory = replace(memory, headroom=memory.headroom / rescaling, tuned_residual=math.inf)
    return Move(now.under(now.t), rescaling, memory)


def _tuning_is_due(memory: Memory, pace: int) -> bool:
    return memory.next_tuning <= memory.age < _LAST_TUNING * pace


def _noted(now: Iterate, memory: Memory, pace: int) -> Memory:
    if not _tuning_is_due(memory, pace):
        return memory
    later = memory.age + max(min(memory.age, _BOLD_STEPS * pace), pace)
    return replace(
        memory,
        next_tuning=later,
        tuned_x=now.x,
        tuned_forces=now.forces,
        tuned_residual=now.norm(now.residual),
    )


def without_history(memory: Memory) -> Memory:
    return replace(memory, targets=_NONE, residuals=_NONE, accelerated=False, stride=1.0)


def _restarted(memory: Memory, target: Vector, residual: Vector) -> Memory:
    return replace(without_history(memory), targets=target[None], residuals=residual[None])
