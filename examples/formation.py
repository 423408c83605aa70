"""Robots form a ring, and keep its centre on a moving target.

A robot hears only its neighbours, yet steers by the centre of the whole swarm.
"""

import numpy as np

import dli


def build(ids, radius, speed, parks_at_step):
    count = len(ids)
    angles = 2 * np.pi * np.arange(count) / count
    slots = radius * np.column_stack([np.cos(angles), np.sin(angles)])

    def target(step):
        return min(step, parks_at_step) * speed * np.array([0.8, 0.6])

    def block_map(i, u, blocks, step):
        centre = np.mean(blocks, axis=0)
        return (blocks[i] - centre - slots[i]) + 0.5 * (centre - target(step))

    def objective(u, step):
        """The mean squared distance of a robot from where it should be."""
        return np.square(u.reshape(count, 2) - slots - target(step)).sum() / count

    in_a_row = np.column_stack([np.linspace(-4, 4, count), np.full(count, -5.0)])
    return dli.problem(
        block_map,
        sizes=2,
        sets=dli.sets.Ball(10),  # the arena
        start=in_a_row,
        objective=objective,
        lipschitz=1,
    )
