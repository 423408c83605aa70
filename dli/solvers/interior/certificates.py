"""Proofs that a problem has no solution, and the problems whose solutions they are.

Farkas's lemma: no point is feasible if multipliers y in the cones, and prices, have
Aᵀy + Bᵀ prices = 0 and a positive dual cost. The cost has no lower bound if a point is feasible and
a direction d has Pd = 0 and qᵀd < 0, and keeps every constraint.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from dli.numerics.arrays import Vector
from dli.problems.conic import INFEASIBLE, RESIDUE, UNBOUNDED, Programme
from dli.solvers.contract import SolverFailure
from dli.solvers.interior.alone import Alone
from dli.solvers.interior.messages import Message, Sums
from dli.solvers.interior.share import Share
from dli.solvers.interior.units import Units

# A certificate's equations hold to this share of their own terms.
ACCURACY = 1e-8


def farkas(share: Share, y: Vector, prices: Vector, z: Vector) -> tuple[Vector, float]:
    """Makes the rows' multipliers `y` fit the lemma. Returns them and the agent's term of the dual
    cost, less what rounding could explain near the point z. A positive sum is the proof.

    A bound takes up the residual of its variable's equation. Where an equation still fails, the
    multipliers in it are dropped, until every equation holds.
    """
    programme, B, cones = share.programme, share.link.B, share.cones
    rows = len(programme.b)
    y = np.concatenate([y[:rows], np.zeros(len(share.bounded))])
    conic = slice(programme.equations, None)
    y[conic] -= cones.identity * np.minimum(cones.margin(y[conic]), 0)
    while True:
        residual = share.A.T @ y + B.T @ prices
        terms = share.abs_A.T @ np.abs(y) + abs(B).T @ np.abs(prices)
        bounds = np.where(residual > 0, programme.lower, programme.upper)
        held = np.abs(residual) <= ACCURACY * terms
        failing = ~held & np.isinf(bounds)
        dropped = share.abs_A @ failing
        dropped[conic] = cones.largest(dropped[conic])
        if not y[dropped > 0].any():
            break
        y[dropped > 0] = 0
    taken = np.where(held, -2 * np.abs(residual * z), residual * np.where(failing, 0, bounds))
    costs = np.concatenate([-share.b * y, share.link.offset * prices, taken])
    cost = float(costs.sum() - ACCURACY * np.abs(costs).sum() / 10)
    # A right side of zero may be off by what rounding left of it.
    cost -= RESIDUE * float(np.abs(y) @ np.minimum(share.leverage(np.ones(len(z))), 1))
    return y, -math.inf if failing.any() else cost


def recession(share: Share, sizes: Vector) -> Share:
    """The steepest direction that keeps every constraint, within a box of these sizes."""
    programme = share.programme
    lower = np.where(np.isfinite(programme.lower), 0.0, -sizes)
    upper = np.where(np.isfinite(programme.upper), 0.0, sizes)
    still = sparse.eye_array(len(sizes), format="csr")[lower == upper]
    flat = sparse.vstack([programme.P[np.diff(programme.P.indptr) > 0], still], format="csr")
    directions = replace(
        programme.without_cost(), q=programme.q, b=0 * programme.b, lower=lower, upper=upper
    ).with_equations(flat, np.zeros(flat.shape[0]))
    return Share(directions, replace(share.link, offset=0 * share.link.offset))


def ray(share: Share, z: Vector, shared: Vector, sizes: Vector) -> tuple[Vector, bool, float]:
    """From a solution of `recession`: the direction, whether it keeps the agent's constraints, and
    the slope of its cost, less what rounding could explain."""
    programme, v = share.programme, np.zeros(len(share.h))
    d = np.where(np.abs(z) > ACCURACY * sizes, np.clip(z, programme.lower, programme.upper), 0.0)
    v[share.z] = d
    rows, terms = -(share.M @ v + share.Et @ shared), share.abs_M @ np.abs(v)
    rows[share.y.start : share.conic.start] = -np.abs(rows[share.y.start : share.conic.start])
    rows[share.conic] = share.cones.margin(rows[share.conic])
    terms[share.conic] = share.cones.largest(terms[share.conic])
    kept = (rows >= -ACCURACY * terms)[share.y][: len(programme.b)].all()
    return v, bool(kept), float(programme.q @ d + 10 * ACCURACY * np.abs(programme.q) @ np.abs(d))


def shortfall_evidence(
    own: Share, elastic: Share, units: Units, v: Vector, shared: Vector, spans: Vector
) -> Message:
    """The agent's terms of Farkas's lemma, and its misses, from a solution of `Ties.elastic`."""
    link, y, z = own.link, v[elastic.y].copy(), v[own.z]
    prices = y[: len(spans)] if link.consensus else shared.copy()
    prices[np.abs(prices) * spans < ACCURACY] = 0
    y, cost = farkas(own, y, np.zeros(len(spans)) if link.consensus else prices, z)
    multipliers = np.append(0 * z, y)
    excess, deficit = v[own.z.stop : elastic.z.stop].reshape(2, -1)
    misses = np.zeros(len(spans))
    misses[link.kept] = excess + deficit if link.consensus else excess - deficit
    terms = abs(link.B) @ (np.abs(z) + units.floor[own.z]) + np.abs(link.offset)
    numbers = [
        math.isinf(cost),
        0 if math.isinf(cost) else -cost,
        (np.abs(misses) > ACCURACY * terms).any(),
    ]
    return Message(numbers, [own.E @ multipliers, own.abs_E @ np.abs(multipliers), misses])


def ray_evidence(share: Share, units: Units, v: Vector, shared: Vector, spans: Vector) -> Message:
    """The agent's terms of the proof that the cost has no bound, from a solution of `recession`."""
    common = np.where(np.abs(shared) > ACCURACY * spans, shared, 0.0)
    d, kept, slope = ray(share, v[share.z], common, units.typical)
    return Message([not kept, slope], [share.E @ d, share.abs_E @ np.abs(d)])


def proven(evidence: Sums) -> bool:
    """Whether no agent's own check failed, the cost is negative, and each shared row holds."""
    (failing, cost), (used, terms) = evidence.numbers[:2], evidence.vectors[:2]
    return bool(failing < 0.5 and cost < 0 and (np.abs(used) <= ACCURACY * terms).all())


def none_missed(evidence: Sums) -> bool:
    return bool(evidence.numbers[2] < 0.5)


def check_own_model(programme: Programme, sizes: Vector) -> None:
    """Raises SolverFailure if the model has no answer, whatever the other agents do."""
    nothing, alone = np.empty(0), Alone(programme, sizes)
    found = alone.minimise(0 * sizes)
    if farkas(alone.share, found.v[alone.share.y], nothing, 0 * sizes)[1] > 0:
        raise SolverFailure(INFEASIBLE)
    unseen = Share(programme.with_equations(programme.C, 0 * programme.c), alone.share.link)
    alone = Alone(recession(unseen, sizes).programme, sizes)
    _, kept, slope = ray(alone.share, alone.minimise(programme.q).z, nothing, sizes)
    if kept and slope < 0:
        raise SolverFailure(UNBOUNDED)
