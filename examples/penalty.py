import dli


def build(prices, demand):
    """Each plant makes 0 to 2 units at the cost price · u², and together they meet a demand."""
    return dli.penalised(
        cost=lambda i, u: prices[i] * u[i] ** 2,
        constraints=lambda u: demand - u.sum(),  # held at or under zero
        penalty=50,
        sets=[dli.sets.Box(0, 2) for _ in prices],
    )
