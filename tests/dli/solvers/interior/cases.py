"""Seeded problems whose solution is chosen first, so that it is known exactly."""

from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np

import dli

AGENTS, SIZE, ROWS = 3, 4, 4
KINDS = ("quadratic", "linear", "degenerate", "cones")


def scenario(problem, agents=AGENTS, control=(), **sections):
    control = {"solver": "interior", "steps": 300, **dict(control)}
    return dli.build(nx.path_graph(agents), problem, control=control, **sections)


def solve(problem, agents=AGENTS, **control):
    return dli.simulate(scenario(problem, agents, control))


@dataclass
class Planted:
    """min Σ ½ p x² + q x in boxes and balls, under shared limits or a consensus.

    Row i of `x`, and of the arrays like it, is agent i's.
    """

    x: np.ndarray
    prices: np.ndarray
    p: np.ndarray
    q: np.ndarray
    least: np.ndarray
    most: np.ndarray
    centres: np.ndarray | None
    usage: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    # dli gets each value, each limit and the cost in these units.
    units: np.ndarray
    row_units: np.ndarray
    money: float

    def model(self, i, x, money=1.0):
        cost = self.q[i] @ x + (self.p[i] @ cp.square(x) / 2 if self.p[i].any() else 0)
        held = [x >= self.least[i], x <= self.most[i]]
        if self.centres is not None:
            radius = np.linalg.norm(self.x[i] - self.centres[i]) * (1 + i % 2)
            held.append(cp.norm(x - self.centres[i]) <= radius)
        return money * cost, held

    def problem(self):
        def model(i):
            stated = cp.Variable(SIZE)
            return stated, *self.model(i, stated / self.units[i], self.money)

        if self.usage is None:
            return dli.consensus(model=model, size=SIZE)
        usage = self.row_units[:, None] * self.usage / self.units.ravel()
        lower, upper = self.lower * self.row_units, self.upper * self.row_units
        usage = np.hsplit(usage, AGENTS)
        return dli.coupled(model=model, usage=usage, at_least=lower, at_most=upper)

    def error(self, u):
        return np.abs(u / self.units.ravel() - self.x.ravel()).max()

    def central(self, fixed=None, objective=None):
        """HiGHS's or Clarabel's least cost and its decisions, with some agents' blocks `fixed`."""
        x, fixed = cp.Variable((AGENTS, SIZE)), fixed or {}
        parts = [self.model(i, x[i]) for i in range(AGENTS) if i not in fixed]
        held = [each for part in parts for each in part[1]]
        held += [x[i] == block for i, block in fixed.items()]
        used = self.usage @ cp.vec(x, order="C")
        tops, bottoms = np.isfinite(self.upper), np.isfinite(self.lower)
        held += [used[tops] <= self.upper[tops], used[bottoms] >= self.lower[bottoms]]
        cost = objective(x) if objective else sum(part[0] for part in parts)
        whole = cp.Problem(cp.Minimize(cost), held)
        if whole.is_lp():
            return whole.solve(cp.HIGHS), x.value
        return whole.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11), x.value


def planted(seed, kind, decades=0, consensus=False):
    """The units are spread over so many `decades` to either side of 1."""
    rng, shape = np.random.default_rng([seed, KINDS.index(kind)]), (AGENTS, SIZE)
    x = rng.normal(size=shape) * (rng.random(shape) < 0.8)
    units = 10 ** rng.uniform(-decades, decades, shape)
    # Which bound holds each value, and how hard. A linear programme's solution is a vertex.
    side = rng.choice([-1, 0, 0, 1], shape)
    if kind == "linear":
        side = rng.choice([-1, 1], shape)
        side.flat[rng.choice(side.size, 0 if consensus else 3, replace=False)] = 0
    push = side * rng.uniform(0.1, 2, shape)
    if kind == "degenerate":
        push *= rng.random(shape) < 0.5
    prices = rng.uniform(0.1, 2, ROWS) * [rng.choice([-1, 1]), 1, -1, 0]
    usage = rng.normal(size=(ROWS, x.size))
    if consensus:
        x, units = np.tile(x[0], (AGENTS, 1)), np.tile(units[0], (AGENTS, 1))
        side[1:] *= side[1:] == side[0]
        push, pull = push * (side != 0), rng.normal(size=shape)
        pull -= pull.mean(axis=0)
    else:
        pull = (prices @ usage).reshape(shape)
    centres = x + rng.normal(size=shape) if kind == "cones" else None
    if centres is not None:
        pull[::2] += (x - centres)[::2]
    p = rng.uniform(0.5, 2, shape) * (kind != "linear")
    room = rng.choice([0.5, 3, 1e9, 1e20], (2, *shape))
    used = usage @ x.ravel()
    return Planted(
        x, prices, p, -(p * x + push + pull),
        x - room[0] * (side >= 0), x + room[1] * (side <= 0), centres,
        None if consensus else usage,
        used - np.array([0, np.inf, 0, 1]), used + np.array([0, 0, 2, 1e12]),
        units, 10 ** rng.uniform(-decades, decades, ROWS), 10 ** rng.uniform(-decades, decades),
    )  # fmt: skip
