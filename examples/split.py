"""A day of dispatch with ramps, a reserve and a line limit, written as one cvxpy problem."""

import cvxpy as cp
import numpy as np

import dli


def build(plants, line_limit):
    """Each plant has its capacity and ramp in MW, its costs, and the share that loads the line."""
    demand = 300 + 90 * np.sin((np.arange(24) - 9) * np.pi / 12)
    power = {name: cp.Variable(24, nonneg=True, name=f"power_{name}") for name in plants}
    reserve = {name: cp.Variable(24, nonneg=True, name=f"reserve_{name}") for name in plants}
    cost, flow, constraints = 0, 0, []
    for name, (capacity, ramp, linear, quadratic, share) in plants.items():
        p, r = power[name], reserve[name]
        cost += linear * cp.sum(p + 0.1 * r) + quadratic * cp.sum_squares(p)
        flow += share * p
        constraints += [p + r <= capacity, r <= ramp, cp.abs(cp.diff(p)) <= ramp]
    constraints += [sum(power.values()) == demand, sum(reserve.values()) >= 0.15 * demand]
    constraints += [flow <= line_limit, flow >= -line_limit]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return dli.split(problem, {name: [power[name], reserve[name]] for name in plants})
