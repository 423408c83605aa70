"""Gradient tracking: all agents fit one linear model, each to its own samples."""

import numpy as np

import dli


def build(graph, step_size):
    near = [[list(graph).index(other) for other in graph[agent]] for agent in graph]
    weight = 1 / (1 + max(map(len, near)))

    def gradient(i, w):
        samples = np.random.default_rng(i).normal(size=(10, 3))
        return samples.T @ (samples @ w - np.sin(samples @ [1, 2, 3])) / 10

    def update(i, block, u, blocks, state):
        # A block is the agent's model, then its estimate of the mean gradient.
        mixed = block + weight * sum(blocks[j] - block for j in near[i])
        w = mixed[:3] - step_size * block[3:]
        slope = gradient(i, w)
        return [*w, *mixed[3:] + slope - state["slope"]], {"slope": slope}

    return dli.problem(update=update, state=lambda i: {"slope": np.zeros(3)}, sizes=6)
