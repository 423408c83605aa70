import dli


def build(plants, demand):
    """Each plant has a cost a·p² + b·p and a capacity. Together they meet the demand exactly."""
    return dli.coupled(
        cost=lambda i, p: plants[i]["a"] * p**2 + plants[i]["b"] * p,
        sets=[dli.sets.Box(0, plant["capacity"]) for plant in plants],
        equal_to=demand,
    )
