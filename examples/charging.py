import numpy as np

import dli


def build(prices, needs, charger, supply):
    """Each car gets the energy that it needs, in the cheapest hours that the supply allows."""
    return dli.coupled(
        cost=lambda i, power: np.dot(prices, power),
        sets=[dli.sets.BudgetBox(0, charger, need, equality=True) for need in needs],
        sizes=len(prices),
        at_most=supply,
    )
