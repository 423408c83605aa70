import cvxpy as cp

import dli


def build(stored, prices, connection):
    """Batteries plan their trades over a horizon. Their states of charge stay private."""

    def battery(i):
        power, energy = cp.Variable(len(prices)), cp.Variable(len(prices) + 1)
        dynamics = [energy[0] == stored[i], energy[1:] == 0.99 * energy[:-1] + power]
        bounds = [energy >= 0, energy <= 10, cp.abs(power) <= 4, energy[-1] >= stored[i]]
        return power, power @ prices + 0.01 * cp.sum_squares(power), dynamics + bounds

    return dli.coupled(model=battery, sizes=len(prices), at_least=-connection, at_most=connection)
