import dli


def build(target):
    """Each pump is an integral controller on the level that it measures."""
    return dli.problem(lambda i, u, measured: measured - target, sets=dli.sets.Box(0, 5))
