import dli


def build(prices, demand):
    """Each plant makes 0 to 2 units at the cost price · x², and together they meet a demand."""
    return dli.coupled(
        cost=lambda i, x: prices[i] * x**2,
        sets=[dli.sets.Box(0, 2) for _ in prices],
        equal_to=demand,
    )
