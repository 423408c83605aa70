"""The replicas that the groups report, of which a reach leaves only a part known."""

from typing import Any, TypeAlias

import numpy as np

from dli.graphs.reach import Reach
from dli.numerics.arrays import Indices, Matrix, Vector, is_repeated
from dli.numerics.norms import squared_distances
from dli.record import final_replicas
from dli.record.reports import Vectors
from dli.scenario import Scenario

# Each group's members, with their vectors.
Shown: TypeAlias = list[tuple[Indices, Vectors]]


class Replicas:
    """`hops` is the run's reach, if it has one."""

    def __init__(self, scenario: Scenario, hops: int | None) -> None:
        self._scenario, self._hops = scenario, hops
        self._reaches: dict[bytes, Reach] = {}

    def squared_distances(self, members: Indices, replicas: Matrix, point: Vector) -> Vector:
        measure = self._reach_of(members).squared_distances if self._hops else squared_distances
        return measure(replicas, point)

    def final(self, shown: Shown) -> dict[str, Any]:
        """The arrays for final.npz. An absent agent's row is NaN.

        A large array that a reach leaves mostly unknown is given by its known entries.
        """
        if not (shown and shown[0][1].replicas.size):
            return {}
        scenario = self._scenario
        shape = len(scenario.ids), scenario.partition.dimension
        if self._hops:
            return self._final_in_reach(shown)
        if len(shown) == 1 and len(shown[0][0]) == shape[0]:
            replicas = shown[0][1].replicas
        else:
            replicas = np.full(shape, np.nan)
            for members, vectors in shown:
                replicas[members] = vectors.replicas
        if is_repeated(replicas):
            u = scenario.packing.decisions(replicas[0])
            return {"replicas": np.broadcast_to(u, (shape[0], len(u)))}
        return {"replicas": scenario.packing.decisions(replicas)}

    def _final_in_reach(self, shown: Shown) -> dict[str, Any]:
        scenario = self._scenario
        places = np.full(scenario.partition.dimension, -1)
        places[scenario.packing.decision_places] = np.arange(scenario.dimension)
        entries = []
        for members, vectors in shown:
            reach = self._reach_of(members)
            entries.append(
                (members[reach.rows], places[reach.columns], reach.values(vectors.replicas))
            )
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((columns, rows))
        order = order[columns[order] >= 0]
        shape = len(scenario.ids), scenario.dimension
        return final_replicas.packed(shape, rows[order], columns[order], values[order])

    def _reach_of(self, members: Indices) -> Reach:
        assert self._hops
        if (key := members.tobytes()) not in self._reaches:
            self._reaches[key] = Reach(self._scenario.topology, members.tolist(), self._hops)
        return self._reaches[key]
