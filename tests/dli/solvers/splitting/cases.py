"""Seeded quadratic and linear programmes under shared limits, and cvxpy's answers to them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dli

KINDS = ("plain", "linear", "degenerate", "redundant", "badly scaled", "slack")


@dataclass
class Programme:
    """min Σ ½ q x² + c x with |x| ≤ most and lower ≤ A x ≤ upper. A row of q is an agent's."""

    q: np.ndarray
    c: np.ndarray
    most: np.ndarray
    usage: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    # dli gets each agent's decisions, each limit and the cost in these units.
    units: np.ndarray
    row_units: np.ndarray
    money: float = 1.0

    def definition(self, form="prox"):
        units, money = self.units, self.money
        q, c, most = money * self.q / units**2, money * self.c / units, self.most * units
        usage = self.row_units[:, None] * self.usage / np.broadcast_to(units, q.shape).ravel()
        limits = {
            "usage": np.hsplit(usage, len(q)),
            "at_least": self.lower * self.row_units,
            "at_most": self.upper * self.row_units,
        }

        def cost(i, x):
            return q[i] @ x**2 / 2 + c[i] @ x

        def prox(i, v, t):
            return np.clip((v - t * c[i]) / (1 + t * q[i]), -most[i], most[i])

        def model(i):
            x = cp.Variable(len(q[i]))
            return x, cost(i, x), [x >= -most[i], x <= most[i]]

        parts = {
            "prox": {"prox": prox, "cost": cost},
            "cost": {"cost": cost, "sets": [dli.sets.Box(-each, each) for each in most]},
            "model": {"model": model},
        }
        return dli.coupled(**parts[form], sizes=len(self.q.T), **limits)

    def scenario(self, form="prox", **sections):
        agents = {"count": len(self.q)}
        return dli.build({"kind": "path"}, self.definition(form), agents=agents, **sections)

    def central(self, fixed=()):
        """The least cost, its decisions and the limits' multipliers. None if there is none."""
        x = cp.Variable(self.q.size)
        top, bottom = (
            self.usage @ x <= self.upper.clip(max=1e4),
            self.usage @ x >= self.lower.clip(-1e4),
        )
        cost = self.q.ravel() @ cp.square(x) / 2 + self.c.ravel() @ x
        held = [x[at] == value for at, value in fixed]
        problem = cp.Problem(
            cp.Minimize(cost), [top, bottom, cp.abs(x) <= self.most.ravel(), *held]
        )
        problem.solve(cp.HIGHS if not self.q.any() else cp.CLARABEL, **_options(self.q.any()))
        if x.value is None:
            return None
        return problem.value, x.value, top.dual_value - bottom.dual_value

    def decisions(self, run):
        return run.u / np.broadcast_to(self.units, self.q.shape).ravel()

    def errors(self, run):
        """The cost's gap and the largest violation, both relative, in the programme's own units."""
        x, (least, best, _) = self.decisions(run), self.central()
        cost, used = self.q.ravel() @ x**2 / 2 + self.c.ravel() @ x, self.usage @ x
        excess = np.abs(used - used.clip(self.lower, self.upper)).max()
        size = np.abs(self.c.ravel()) @ np.abs(best)
        return abs(cost - least) / size, excess / (np.abs(self.usage) @ np.abs(best)).max()


def _options(quadratic):
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11) if quadratic else {}


def programme(seed, kind="plain"):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    agents, size, rows = random.integers(3, 8), random.integers(1, 4), random.integers(1, 6)
    shape = (agents, size)
    q = 10 ** random.uniform(-1, 1, shape) * (kind != "linear")
    c, most = random.normal(0, 3, shape), random.uniform(0.5, 2, shape)
    usage = random.normal(size=(rows, q.size))
    if kind == "degenerate":
        # Ties in the costs, and more limits through one point than it takes to fix it.
        q, c = q * random.integers(2, size=(agents, 1)), np.sign(c)
        usage = random.integers(-1, 2, (q.size + 2, q.size)).astype(float)
    if kind == "redundant":
        usage = np.vstack([usage, usage, 2 * usage[0] - usage[-1], np.zeros(q.size)])
    used = usage @ (most * random.uniform(-0.8, 0.8, shape)).ravel()
    gaps = {"degenerate": [0], "slack": [100]}.get(kind, [0, 0, 0.3])
    lower = used - random.choice([*gaps, *[np.inf] * (4 if kind == "degenerate" else 2)], len(used))
    upper = used + random.choice(gaps, len(used))
    scaled = Programme(q, c, most, usage, lower, upper, np.ones((agents, 1)), np.ones(len(used)))
    if kind == "badly scaled":
        scaled.units = 10 ** (random.uniform(-3, 6) + random.uniform(-1.5, 1.5, (agents, 1)))
        scaled.row_units = 10 ** random.uniform(-6, 6, len(used))
        scaled.money = 10 ** random.uniform(-4, 6)
    return scaled
