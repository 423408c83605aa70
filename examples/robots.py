"""Six robots on a circle swap places, and keep their distance."""

from itertools import combinations

import numpy as np

import dli

COUNT, DISTANCE, STRIDE = 6, 0.5, 0.1
# Not quite regular, since a perfect symmetry can leave all robots waiting for each other.
ANGLES = 2 * np.pi * np.arange(COUNT) / COUNT + 0.05 * np.arange(COUNT) ** 2 / COUNT
STARTS = 2 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
FIRST, SECOND = np.array(list(combinations(range(COUNT), 2))).T


def controllers():
    """A decision is a robot's next move. Each measures its own place, and then all places."""

    def gaps(measured):
        places = measured[2:].reshape(COUNT, 2)
        return places[FIRST] - places[SECOND]

    def lag(i, move, measured):
        way = -STARTS[i] - measured[:2]
        # Keeping to the right lets robots that meet pass each other.
        wanted = way + 0.3 * min(np.linalg.norm(way), 1) * np.array([way[1], -way[0]])
        return np.sum((move - wanted) ** 2)

    def usage(i, measured):
        """How the move changes each pair's distance, along the line between the two."""
        directions = gaps(measured) / np.linalg.norm(gaps(measured), axis=1, keepdims=True)
        return directions * (1.0 * (i == FIRST) - (i == SECOND))[:, None]

    def least_change(measured):
        return DISTANCE - np.linalg.norm(gaps(measured), axis=1)

    moves = dli.sets.Ball(STRIDE)
    return dli.coupled(lag, sets=moves, sizes=2, usage=usage, at_least=least_change, fallback=0)


def floor():
    def respond(step, moves, places):
        places = places + np.array(moves)
        return [np.append(own, places) for own in places], places

    return dli.plant(respond, state=STARTS)
