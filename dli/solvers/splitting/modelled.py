"""The proximal map of a cost and constraints that are stated in cvxpy."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from dli.numerics.arrays import Vector
from dli.problems.conditions import Conditions
from dli.problems.conic import INFEASIBLE, UNBOUNDED, conic_form, presolved
from dli.problems.parts import ModelPart
from dli.solvers.contract import SolverFailure
from dli.solvers.interior.alone import Alone, Solution
from dli.solvers.interior.certificates import check_own_model
from dli.solvers.splitting.local import Answer, LocalProblem, Ray, Request


class Modelled(LocalProblem):
    """The model is compiled once, or once per step if it changes."""

    steps_per_value = True
    noise = 1e-8

    def __init__(self, part: ModelPart, size: int) -> None:
        self._part, self._size = part, size
        self._built: tuple[Conditions, Alone] | None = None

    def prox(self, request: Request) -> Answer:
        alone, near = self._alone(request.conditions), request.near
        programme = alone.share.programme
        # Where one step size defeats the solver, another still gives a point and its gradient.
        for factor in (1.0,) if request.probing else (1.0, 1e-3, 1e3):
            v = request.v if factor == 1 else near + (request.v - near) * factor
            if (found := _pulled(alone, v, 1 / (request.t * factor), with_cost=True)).solved:
                x = programme.decision(found.z)
                v = v if factor == 1 else x + (v - x) / factor
                return Answer(x, v, alone.share.cost(found.z)[0])
        raise _failure(alone)

    def nearest(self, point: Vector, conditions: Conditions) -> Vector:
        alone = self._alone(conditions)
        programme = alone.share.programme
        sizes = np.maximum(abs(programme.C) @ alone.sizes, np.abs(point)) + 1e-100
        if not (found := _pulled(alone, point, sizes**-2, with_cost=False)).solved:
            raise _failure(alone)
        return programme.decision(found.z)

    def descent(self, x: Vector, slope: Vector, enough: float, conditions: Conditions) -> float:
        alone = self._alone(conditions)
        programme = alone.share.programme
        found = alone.minimise(programme.C.T @ slope)
        return float(slope @ (x - programme.decision(found.z))) if found.solved else math.inf

    def recedes(self, ray: Ray, gradient: Vector, t: Vector, conditions: Conditions) -> bool:
        """By the least slope of the cost among the directions of recession along the ray."""
        alone = self._alone(conditions)
        own, C = alone.share.programme, alone.share.programme.C
        lower, upper = (np.where(np.isfinite(each), 0.0, each) for each in (own.lower, own.upper))
        size = (np.abs(ray.direction) / (abs(C) @ alone.sizes + 1e-100)).max() or 1.0
        within = np.concatenate([ray.width + ray.direction, ray.width - ray.direction]) / size
        directions = (
            replace(own, b=0 * own.b, lower=lower, upper=upper)
            .with_equations(own.P, 0 * own.q)
            .with_inequalities(sparse.vstack([C, -C]), within)
        )
        found = Alone(directions, alone.sizes).minimise(own.q)
        most = gradient @ ray.direction + 1e3 * np.abs(gradient) @ ray.width
        return found.solved and bool(own.q @ found.z * size <= most)

    def _alone(self, conditions: Conditions) -> Alone:
        if self._built is None or not (self._part.constant or self._built[0] is conditions):
            programme = conic_form(self._part.model(conditions), self._size)
            self._built = conditions, Alone(presolved(programme))
        return self._built[1]


def _pulled(alone: Alone, point: Vector, weights: Vector, with_cost: bool) -> Solution:
    """The minimiser of Σ weights (x − point)² / 2, with or without the model's own cost."""
    own = alone.share.programme
    P, q = own.C.T @ sparse.diags_array(weights) @ own.C, own.C.T @ (weights * (own.c - point))
    return alone.minimise(q + own.q, P + own.P) if with_cost else alone.minimise(q, P)


def _failure(alone: Alone) -> SolverFailure:
    """Names a fault of the model only if it is one under every step size."""
    own = alone.share.programme
    if not own.beyond:
        check_own_model(own, alone.sizes)
    else:
        status = _pulled(alone, own.c, np.ones(len(own.c)), with_cost=True).status
        if verdict := {"PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}.get(status):
            return SolverFailure(verdict)
    return SolverFailure("the solver reports a numerical failure for the agent's own model")
