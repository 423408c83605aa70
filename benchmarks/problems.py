"""The field's standard coupled problems: as a user states them, and solved centrally."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse, special

import dli

AGENTS = 20


@dataclass(frozen=True)
class Case:
    """`distance(u)` is relative, and from an answer that dli had no part in."""

    problem: object
    distance: Callable[[np.ndarray], float]
    agents: int = AGENTS
    # The problem's arrays, for the peers.
    data: dict = field(default_factory=dict)

    def scenario(self, graph=None, **sections):
        graph = graph or {"kind": "random_regular", "degree": 4}
        return dli.build(graph, self.problem, agents={"count": self.agents}, **sections)


def _relative_to(best):
    return lambda u: float(np.linalg.norm(u - best) / np.linalg.norm(best))


def dispatch(seed=0, unit=1.0):
    """Plants with quadratic costs meet a demand. `unit` is 1 for MW, and 1e6 for W."""
    random = np.random.default_rng(seed)
    quadratic = random.uniform(0.02, 0.08, AGENTS) / unit**2
    linear = random.uniform(2, 4, AGENTS) / unit
    capacity = random.uniform(40, 90, AGENTS) * unit
    demand = 0.6 * capacity.sum()

    def supply(price):
        return np.clip((price / unit - linear) / (2 * quadratic), 0, capacity)

    best = supply(optimize.brentq(lambda p: supply(p).sum() - demand, 0, 100, xtol=1e-14))
    problem = dli.coupled(
        lambda i, x: quadratic[i] * x**2 + linear[i] * x,
        sets=[dli.sets.Box(0, most) for most in capacity],
        equal_to=demand,
    )
    return Case(problem, _relative_to(best), data={"supply": supply, "demand": demand})


def vehicles(seed=0, cars=AGENTS, slots=24, solved=True):
    """A linear programme: cars charge at the cheapest times, under one limit per time slot."""
    random = np.random.default_rng(seed)
    price, rate = random.uniform(0.6, 1.2, slots), random.uniform(3, 5, cars)
    need, limit = random.uniform(6, 18, cars) * slots / 24, 0.8 * cars
    least = (
        solved
        and optimize.linprog(
            np.tile(price, cars),
            A_ub=sparse.hstack([sparse.eye(slots)] * cars),
            b_ub=np.full(slots, limit),
            A_eq=sparse.block_diag([np.ones((1, slots))] * cars),
            b_eq=need,
            bounds=[(0, most) for most in rate for _ in range(slots)],
        ).fun
    )

    def distance(u):
        # The answer is not unique, so compare the cost and the load.
        load = u.reshape(cars, slots).sum(axis=0)
        return float(max(abs(price @ load / least - 1), load.max() / limit - 1))

    sets = [dli.sets.BudgetBox(0, r, n, equality=True) for r, n in zip(rate, need, strict=True)]
    problem = dli.coupled(lambda i, x: price @ x, sets=sets, sizes=slots, at_most=limit)
    return Case(
        problem, distance, cars, {"price": price, "rate": rate, "need": need, "limit": limit}
    )


def shared_model(samples, labels, seed=0, ridge=10.0):
    """Logistic regression on samples that are dealt out among the agents. Labels are 0 or 1."""
    scaled = (samples - samples.mean(axis=0)) / samples.std(axis=0)
    signed = np.column_stack([scaled, np.ones(len(scaled))]) * (2 * labels - 1)[:, np.newaxis]
    parts, size = (
        np.array_split(np.random.default_rng(seed).permutation(signed), AGENTS),
        len(signed.T),
    )

    def cost(i, w):
        return np.logaddexp(0, -parts[i] @ w).sum() + ridge / AGENTS / 2 * w @ w

    def gradient(i, w):
        return ridge / AGENTS * w - special.expit(-parts[i] @ w) @ parts[i]

    best = optimize.root(
        lambda w: ridge * w - special.expit(-signed @ w) @ signed, np.zeros(size), tol=1e-14
    ).x

    def distance(u):
        copies = u.reshape(AGENTS, -1)[:, :size]
        return float(np.linalg.norm(copies - best, axis=1).max() / np.linalg.norm(best))

    problem = dli.consensus(cost, gradient=gradient, size=size)
    owners = np.repeat(np.arange(AGENTS), list(map(len, parts)))
    arrays = {"samples": np.vstack(parts), "owners": owners, "ridge": ridge}
    return Case(problem, distance, data={"gradient": gradient, "size": size} | arrays)


_FIRM = """
import numpy as np

def cost(i, u, ceiling, slope, linear, quadratic):
    sales = u.reshape(-1, len(ceiling))
    prices = ceiling - slope * sales.sum(axis=0)
    return quadratic * sales[i].sum() ** 2 + (linear - prices) @ sales[i]
"""


def cournot(seed=0, markets=4, folder=None):
    """Firms sell in markets of limited capacity. cvxpy minimises the game's potential."""
    random = np.random.default_rng(seed)
    ceiling, slope = random.uniform(10, 20, markets), random.uniform(0.5, 1.5, markets)
    linear, quadratic = random.uniform(1, 4, (AGENTS, markets)), random.uniform(0.1, 1, AGENTS)
    capacity = random.uniform(0.5, 1.1, markets) * (ceiling - 2) / slope
    sales = cp.Variable((AGENTS, markets))
    supply = cp.sum(sales, axis=0)
    potential = (
        quadratic @ cp.square(cp.sum(sales, axis=1))
        + cp.sum(cp.multiply(linear - ceiling, sales))
        + slope @ (cp.square(supply) + cp.sum(cp.square(sales), axis=0)) / 2
    )
    central = cp.Problem(cp.Minimize(potential), [sales >= 0, sales <= 2, supply <= capacity])
    central.solve(cp.OSQP, eps_abs=1e-11, eps_rel=1e-11, max_iter=10**6, canon_backend="SCIPY")
    code = Path(folder or tempfile.mkdtemp()) / "firm.py"
    code.write_text(_FIRM)
    market = {"ceiling": ceiling, "slope": slope}
    players = [
        {
            "id": str(i),
            "size": markets,
            "lower": 0,
            "upper": 2,
            "cost": f"{code}:cost",
            "params": market | {"linear": linear[i], "quadratic": quadratic[i]},
        }
        for i in range(AGENTS)
    ]
    game = {"kind": "game", "players": players, "at_most": capacity}
    return Case(game, _relative_to(sales.value.ravel()))
