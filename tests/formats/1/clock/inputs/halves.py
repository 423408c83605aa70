import dli


def build():
    """Halving and adding are exact or correctly rounded, so every platform gives the same bits."""
    return dli.problem(update=lambda i, block, u: float(u[1 - i]) / 2 + i + 1)
