import numpy as np

import dli


def controllers(targets, horizon):
    """Each room plans its heating from its own thermometer, with a rough model of itself."""
    # Heating raises the temperatures ahead by `gain @ heat`.
    ahead = np.arange(horizon)
    gain = np.tril(0.5 * 0.95 ** np.subtract.outer(ahead, ahead))

    def too_warm(i, heat, measured):
        inside, outside = measured[:2]
        return outside + (inside - outside) * 0.95 ** (ahead + 1) + gain @ heat - targets[i]

    def cost(i, heat, measured):
        return 0.05 * heat @ heat + np.sum(too_warm(i, heat, measured) ** 2)

    def gradient(i, heat, measured):
        return 0.1 * heat + 2 * too_warm(i, heat, measured) @ gain

    def supply(measured):
        """Only the first room has a meter on the heat supply."""
        return measured[2] if len(measured) > 2 else None

    heaters = dli.sets.Box(0, np.full(horizon, 3))
    return dli.coupled(cost, gradient=gradient, sets=heaters, at_most=supply, fallback=0)


def building(losses):
    """The true rooms. Half-way through the run, the heat supply falls from 8 kW to 5."""

    def respond(step, blocks, temperatures):
        outside, supply = 5.0, 8.0 if step < 60 else 5.0
        asked = np.array([plan[0] for plan in blocks])
        heat = asked * supply / max(asked.sum(), supply)
        temperatures = temperatures + np.multiply(losses, outside - temperatures) + 0.5 * heat
        meters = [[temperature, outside] for temperature in temperatures]
        meters[0].append(supply)
        return meters, temperatures

    return dli.plant(respond, state=np.full(len(losses), 15.0))
