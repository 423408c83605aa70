"""The optimum of a period, found by one solver that sees everything."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dli.errors import InputError
from dli.grid.problems.penalty import PenalisedPeriod
from dli.grid.problems.period import LimitedPeriod
from dli.numerics.arrays import Indices, Phasors, Vector

# A limit is given up where all that the inverters can do would gain less than this, in p.u. It then
# gets this much room beyond the best that was found, so that its price stays moderate.
MARGIN_PU = 1e-4
# Where not every limit can be held, one that held without control counts this much more.
_INTACT_WEIGHT = 100
_ROWS_PER_PASS = 100
_TOLERANCE = 1e-10
# As a share of the largest rating.
_SMALLEST_UNIT = 1e-3
# Steps for each √κ: the error then has shrunk by e^(−40), if nothing stopped it sooner.
_STEPS = 80


@dataclass(frozen=True)
class RoundPeriod(LimitedPeriod):
    """With the circle itself for each terminal, as one row. Only the central solver takes it."""

    @cached_property
    def limit_of_row(self) -> Indices:
        return np.arange(len(self.baseline) + len(self.currents))

    def _fitted(self, currents: Phasors) -> Phasors:
        return currents

    def _by_row(self, currents: Phasors) -> Vector:
        return np.abs(currents)


def optimum(period: LimitedPeriod | PenalisedPeriod) -> Vector:
    """The decisions with the least objective."""
    if isinstance(period, PenalisedPeriod):
        return _penalised_optimum(period)
    return _limited_optimum(period, None)


def with_allowances(period: LimitedPeriod, intact: np.ndarray) -> tuple[LimitedPeriod, Vector]:
    """The period with an allowance for each limit that cannot be held, and its optimum.

    `intact` tells which limits hold without control. They are the last to be given up.
    """
    units = period.units
    everything = period.cost(np.abs(period.box).max(axis=0))
    prices = everything / MARGIN_PU * units * np.where(intact, _INTACT_WEIGHT, 1)
    period = replace(period, allowance=np.zeros(len(units)))
    u = _limited_optimum(period, prices)
    left = np.zeros(len(units))
    np.maximum.at(left, period.limit_of_row, period.excess(u))
    if not (broken := left > 100 * _TOLERANCE).any():
        return period, u
    period = replace(period, allowance=np.where(broken, left + MARGIN_PU / units, 0))
    return period, _limited_optimum(period, None)


def relative_gap(objective: float, best: float) -> float | None:
    """None where the best is zero and the objective is not.

    Decisions that break a hard limit can cost less than the best, and that is a gap too.
    """
    if best > 0:
        return abs(objective - best) / best
    return None if objective > 0 else 0.0


def _limited_optimum(period: LimitedPeriod, prices: Vector | None) -> Vector:
    """Few rows ever bind, so each pass adds only the worst of those that are broken."""
    u: Vector = period.project(np.zeros((1, len(period.weights))))[0]
    chosen = np.zeros(0, np.int64)
    while True:
        excess = period.excess(u)
        excess[chosen] = 0
        worst = np.argsort(-excess)[:_ROWS_PER_PASS]
        if not len(added := worst[excess[worst] > _TOLERANCE]):
            return u
        chosen = np.union1d(chosen, added)
        u = _cone_programme(period, chosen, prices)


def _cone_programme(period: LimitedPeriod, chosen: Indices, prices: Vector | None) -> Vector:
    """The least cost under these rows. With `prices`, each limit may be broken at its price."""
    size, nodes = len(period.weights), len(period.baseline)
    straight = np.searchsorted(chosen, nodes) if isinstance(period, RoundPeriod) else len(chosen)
    (matrix, lower, upper), rounds = period.rows(chosen[:straight]), chosen[straight:]
    limits, owners = np.unique(period.limit_of_row[chosen], return_inverse=True)
    slacks = 0 if prices is None else len(limits)
    relief = np.eye(len(limits), slacks)[owners]
    slopes, currents = period.current_sensitivity[rounds - nodes], period.currents[rounds - nodes]
    radii = period.max_current + period.allowance[rounds]
    # In units of the decisions that are to be expected, so that the tolerances suit kW and GW.
    unit = period.limits[0].max()
    if prices is None:
        gaps = np.concatenate([np.maximum(lower, -upper), np.abs(currents) - radii])
        lengths = np.linalg.norm(np.vstack([matrix, slopes]), axis=1)
        unit = np.clip((gaps / np.maximum(lengths, 1e-300)).max(), _SMALLEST_UNIT * unit, unit)
    # Clarabel holds b − A z in each cone, where z is u / unit and then the slacks.
    bounded, each = np.isfinite(lower), sparse.eye_array(size, size + slacks)
    linear: list[tuple[Any, Vector]] = [
        (np.hstack([matrix * unit, -relief[:straight]]), upper),
        (np.hstack([-matrix * unit, -relief[:straight]])[bounded], -lower[bounded]),
        (-np.eye(slacks, size + slacks, size), np.zeros(slacks)),
        (each, period.box[1] / unit),
        (-each, -period.box[0] / unit),
    ]
    # Each inverter's (rating, P, Q) lies in a second-order cone, and so does each round current.
    places = np.delete(np.arange(3 * size // 2), np.s_[::3]), np.arange(size)
    inverters = sparse.coo_array((-np.ones(size), places), shape=(3 * size // 2, size + slacks))
    terminals = np.zeros((len(rounds), 3, size + slacks))
    terminals[:, 0, size:] = relief[straight:]
    terminals[:, 1, :size], terminals[:, 2, :size] = unit * slopes.real, unit * slopes.imag
    ratings = np.column_stack([period.limits[0], period.uncontrolled.reshape(-1, 2)]) / unit
    conic = [
        (inverters, ratings.ravel()),
        (
            -terminals.reshape(-1, size + slacks),
            np.ravel([radii, currents.real, currents.imag], "F"),
        ),
    ]
    blocks, sides = zip(*linear, *conic, strict=True)
    constraints = sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr").tocsc()
    bounds = np.concatenate(sides)
    cones = [clarabel.NonnegativeConeT(sum(len(side) for _, side in linear))]
    cones += [clarabel.SecondOrderConeT(3)] * (size // 2 + len(rounds))
    curvature = sparse.diags_array(np.concatenate([period.weights, np.zeros(slacks)]), format="csc")
    slope = np.concatenate([np.zeros(size), [] if prices is None else prices[limits] / unit**2])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-14, _TOLERANCE, _TOLERANCE
    found = clarabel.DefaultSolver(curvature, slope, constraints, bounds, cones, settings).solve()
    if not str(found.status).endswith("Solved"):
        raise InputError(
            f"no decisions were found that hold the linear model's limits ({found.status}); "
            "import again with wider limits"
        )
    u: Vector = period.project(unit * np.array([found.x[:size]]))[0]
    return u


def _penalised_optimum(period: PenalisedPeriod, tolerance: float = 1e-7) -> Vector:
    """Nesterov's projected gradient with restarts, to about `tolerance` relative to ‖u‖."""
    lipschitz = period.lipschitz()
    condition = lipschitz / float(period.weights.min())
    u = ahead = np.zeros_like(period.weights)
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
