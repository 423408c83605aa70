"""Networked Cournot competition: firms sell in the markets that they reach."""

import numpy as np

# Known to all: the market that each value of u is sold in, the firm that sells it, and each
# market's price, CEILING − SLOPE · supply.
MARKET = np.array([0, 1, 1, 2, 0, 2, 2, 3, 3])
FIRM = np.array([0, 0, 1, 1, 2, 2, 3, 3, 4])
CEILING = np.array([10.0, 12.0, 11.0, 9.0])
SLOPE = np.array([1.0, 1.2, 0.8, 1.0])


def cost(i, u, linear, quadratic):
    """What firm i spends on its output, less what it earns."""
    prices = CEILING - SLOPE * np.bincount(MARKET, u)
    own = np.flatnonzero(i == FIRM)
    output = u[own].sum()
    return linear * output + quadratic * output**2 - prices[MARKET[own]] @ u[own]
