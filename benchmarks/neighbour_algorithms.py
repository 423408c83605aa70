"""The field's algorithms for the problems in `problems.py`, as rules on dli's own `reach: 1`.

A block holds only what the algorithm sends. Each rule writes its agent's latest decision into
`decisions`, where the benchmark reads it. All mix with equal weights, as suits a regular graph.
"""

import numpy as np
from scipy import optimize

import dli


def _mixer(graph):
    near = [[i, *graph[i]] for i in range(len(graph))]
    return lambda i, blocks: np.mean([blocks[j] for j in near[i]], axis=0)


def dual_gradient_tracking(data, graph, step_size, decisions):
    """Each plant answers its own price, and tracks the mean shortfall (Zhang, You and Cai)."""
    mixed, supply = _mixer(graph), data["supply"]

    def update(i, block, u, blocks):
        price, shortfall = mixed(i, blocks)
        price += step_size * shortfall
        before, decisions[i] = supply(block[0])[i], supply(price)[i]
        return price, shortfall + before - decisions[i]

    start = np.column_stack([np.zeros(len(graph)), data["demand"] / len(graph) - supply(0)])
    return dli.problem(update=update, sizes=2, start=start)


def tracking_admm(data, graph, penalty, decisions):
    """Falsone, Notarnicola, Notarstefano and Prandini's method, with a slack for the limit."""
    mixed, price, slots = _mixer(graph), data["price"], len(data["price"])

    def best_plan(i, wanted):
        """Minimises price · x + penalty/2 ‖[x − wanted]₊‖², by the value of the car's energy."""
        rate, need = data["rate"][i], data["need"][i]

        def plan(value):
            return np.clip(wanted + (value - price) / penalty, 0, rate) * (value > price)

        value = optimize.bisect(lambda v: plan(v).sum() - need, -1e3, 1e3, xtol=1e-13)
        # The plan jumps where the value meets a price, and that slot takes what is missing.
        below, above = plan(value - 1e-12), plan(value + 1e-12)
        return below + (above - below) * (need - below.sum()) / max((above - below).sum(), 1e-300)

    def update(i, block, u, blocks, state):
        # The method needs positive semidefinite weights.
        excess, multiplier = ((block + mixed(i, blocks)) / 2).reshape(2, slots)
        wanted = state["load"] - excess - multiplier / penalty
        decisions[i] = best_plan(i, wanted)
        load = np.maximum(decisions[i], wanted)
        excess = excess + load - state["load"]
        return np.append(excess, multiplier + penalty * excess), {"load": load}

    first = np.repeat([-data["limit"] / len(graph), 0], slots)
    return dli.problem(
        update=update,
        state=lambda i: {"load": np.zeros(slots)},
        sizes=2 * slots,
        start=np.tile(first, len(graph)),
    )


def gradient_tracking(data, graph, step_size, decisions):
    """Each agent descends along its estimate of the mean gradient (Nedić, Olshevsky and Shi)."""
    mixed, gradient, size = _mixer(graph), data["gradient"], data["size"]

    def update(i, block, u, blocks, state):
        model, tracked = mixed(i, blocks).reshape(2, size)
        decisions[i] = model = model - step_size * block[size:]
        slope = gradient(i, model)
        return np.append(model, tracked + slope - state["slope"]), {"slope": slope}

    zero = np.zeros(size)
    return dli.problem(
        update=update,
        state=lambda i: {"slope": gradient(i, zero)},
        sizes=2 * size,
        start=[np.append(zero, gradient(i, zero)) for i in range(len(graph))],
    )


def consensus_admm(data, graph, penalty, decisions):
    """ADMM with one exchange per iteration (Shi, Ling, Yuan, Wu and Yin)."""
    gradient, size = data["gradient"], data["size"]

    def update(i, block, u, blocks, state):
        near, weight = sum(blocks[j] for j in graph[i]), 2 * penalty * len(graph[i])
        multiplier = state["multiplier"] + weight / 2 * block - penalty * near
        pull = weight / 2 * block + penalty * near - multiplier
        found = optimize.root(lambda w: gradient(i, w) + weight * w - pull, block, tol=1e-12)
        decisions[i] = found.x
        return found.x, {"multiplier": multiplier}

    return dli.problem(update=update, state=lambda i: {"multiplier": np.zeros(size)}, sizes=size)
