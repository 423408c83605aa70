import cvxpy as cp
import numpy as np

import dli


def controllers(prices, horizon, connection):
    """Batteries plan their trades over a horizon. Their states of charge stay private."""

    def battery(i, step, measured):
        ahead = np.take(prices, range(step, step + horizon), mode="wrap")
        power, energy = cp.Variable(horizon), cp.Variable(horizon + 1)
        dynamics = [energy[0] == measured[0], energy[1:] == 0.99 * energy[:-1] + power]
        bounds = [energy[1:] >= 0, energy[1:] <= 10, cp.abs(power) <= 4]
        cost = power @ ahead + 0.01 * cp.sum_squares(power) - np.mean(prices) * energy[-1]
        return power, cost, dynamics + bounds

    limits = {"at_least": -connection, "at_most": connection}
    return dli.coupled(model=battery, sizes=horizon, fallback=0, **limits)


def batteries(stored):
    def respond(step, plans, energy):
        energy = 0.99 * energy + [plan[0] for plan in plans]
        return energy, energy

    return dli.plant(respond, state=np.array(stored, float))
