"""The same rounds on DISROPT, and on bare mpi4py. Prints the seconds per round.

mpiexec -n AGENTS python -m benchmarks.peers disropt|mpi4py GRAPH DIMENSION ROUNDS
"""

import sys
import time
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from benchmarks.plain import neighbours, next_replica

Exchange = Callable[[np.ndarray], Iterable[np.ndarray]]


def on_disropt(near: list[int], dimension: int) -> Exchange:
    from disropt.agents import Agent

    agent = Agent(in_neighbors=near, out_neighbors=near)
    return lambda replica: agent.neighbors_exchange(replica).values()


def on_mpi4py(near: list[int], dimension: int) -> Exchange:
    inbox = np.empty((len(near), dimension))

    def exchange(replica: np.ndarray) -> np.ndarray:
        requests = [MPI.COMM_WORLD.Irecv(inbox[at], other) for at, other in enumerate(near)]
        requests += [MPI.COMM_WORLD.Isend(replica, other) for other in near]
        MPI.Request.Waitall(requests)
        return inbox

    return exchange


def main(library: str, graph: str, dimension: int, rounds: int) -> None:
    agent = MPI.COMM_WORLD.rank
    near = neighbours(graph)[agent]
    exchange = {"disropt": on_disropt, "mpi4py": on_mpi4py}[library](near, dimension)
    replica = np.zeros(dimension)
    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    for _ in range(rounds):
        replica = next_replica(agent, replica, exchange(replica), len(near))
    MPI.COMM_WORLD.Barrier()
    if agent == 0:
        print((time.perf_counter() - began) / rounds)


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
