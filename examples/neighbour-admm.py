"""Decentralised ADMM: all agents fit one linear model, each to its own samples."""

import numpy as np

import dli


def build(graph, rho):
    near = [[list(graph).index(other) for other in graph[agent]] for agent in graph]

    def update(i, block, u, blocks, state):
        samples = np.random.default_rng(i).normal(size=(10, 3))
        labels = np.sin(samples @ [1, 2, 3])
        # The multiplier of "agree with the neighbours" stays with the agent.
        multiplier = state["multiplier"] + rho * sum(block - blocks[j] for j in near[i])
        pull = rho * sum(block + blocks[j] for j in near[i])
        hessian = samples.T @ samples / 10 + 2 * rho * len(near[i]) * np.eye(3)
        w = np.linalg.solve(hessian, samples.T @ labels / 10 - multiplier + pull)
        return w, {"multiplier": multiplier}

    return dli.problem(update=update, state=lambda i: {"multiplier": np.zeros(3)}, sizes=3)
