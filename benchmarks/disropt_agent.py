"""One agent of DISROPT, on its own algorithms and local solvers. `at_delay.py` starts it.

mpiexec -n AGENTS python -m benchmarks.disropt_agent FOLDER ALGORITHM PARAMETER ITERATIONS

Reads the problem and the graph from FOLDER/data.npz, and writes its iterates to FOLDER/RANK.npz.
"""

import sys
import time
from pathlib import Path

import dill
import numpy as np
from disropt import algorithms
from disropt.agents import Agent
from disropt.communicators import MPICommunicator
from disropt.functions import Logistic, SquaredNorm, Variable
from disropt.problems import ConstraintCoupledProblem, Problem

_POLL_SECONDS = 0.01
# The price of exceeding the limit in primal decomposition. It must be above the multipliers' sum.
_EXCESS_PRICE = 10.0


class CountingCommunicator(MPICommunicator):
    """Counts the exchanges, and the processor time in them.

    DISROPT spins while it waits. This sleeps, so that agents can share a core.
    """

    exchanges = bytes_sent = processor_seconds = 0

    def neighbors_exchange(self, *arguments):
        began = time.process_time()
        received = super().neighbors_exchange(*arguments)
        self.exchanges += 1
        self.processor_seconds += time.process_time() - began
        return received

    def neighbors_send(self, obj, neighbors):
        super().neighbors_send(obj, neighbors)
        self.bytes_sent += len(dill.dumps(obj)) * len(neighbors)

    def neighbors_receive(self, neighbors, stop_event=None):
        while not all(self.comm.Iprobe(source=other) for other in neighbors):
            time.sleep(_POLL_SECONDS)
        return super().neighbors_receive(neighbors, stop_event)


def _learn(agent, data):
    """Gives the agent its part of the shared model, and returns a model of zeros."""
    samples = data["samples"][data["owners"] == agent.id]
    model = Variable(samples.shape[1])
    loss = np.ones((len(samples), 1)) @ Logistic(-samples.T @ model)
    ridge = float(data["ridge"]) / len(data["adjacency"]) / 2 * SquaredNorm(model)
    agent.set_problem(Problem(loss + ridge))
    return np.zeros(model.input_shape)


def _charge(agent, data):
    """Gives the agent its vehicle, and returns a zero for each time slot."""
    price = data["price"][:, np.newaxis]
    power, ones = Variable(len(price)), np.ones_like(price)
    rate, need = data["rate"][agent.id], float(data["need"][agent.id])
    own = [power >= 0 * ones, power <= rate * ones, ones @ power == need]
    share = data["limit"] / len(data["adjacency"]) * ones
    agent.set_problem(ConstraintCoupledProblem(price @ power, own, power - share))
    return 0 * ones


def _falling(first):
    return lambda iteration: first / (iteration + 1) ** 0.6


def gradient_tracking(agent, data, step_size, iterations):
    method = algorithms.GradientTracking(agent, _learn(agent, data), enable_log=True)
    return method.run(iterations, step_size)


def admm(agent, data, penalty, iterations):
    zero = _learn(agent, data)
    # DISROPT makes several cvxpy variables with one id. Today's cvxpy takes them as different
    # and fails, and DISROPT then falls back on a much slower solver.
    only = Variable(len(zero)).cvx_var
    Variable._to_cvxpy = lambda self: only
    multipliers = {other: zero.copy() for other in (agent.id, *agent.in_neighbors)}
    return algorithms.ADMM(agent, multipliers, zero, enable_log=True).run(iterations, penalty)[0]


def dual_subgradient(agent, data, first_step, iterations):
    method = algorithms.DualSubgradientMethod(agent, _charge(agent, data), enable_log=True)
    return method.run(iterations, _falling(first_step))[1]


def primal_decomposition(agent, data, first_step, iterations):
    np.asscalar = np.ndarray.item  # DISROPT calls it, and numpy has removed it
    method = algorithms.PrimalDecomposition(agent, _charge(agent, data), enable_log=True)
    return method.run(iterations, _falling(first_step), _EXCESS_PRICE)[0]


ALGORITHMS = {
    run.__name__: run for run in (gradient_tracking, admm, dual_subgradient, primal_decomposition)
}


def main(folder: Path, algorithm: str, parameter: float, iterations: int) -> None:
    data, link = dict(np.load(folder / "data.npz")), CountingCommunicator()
    near = np.flatnonzero(data["adjacency"][link.rank]).tolist()
    weights = dict.fromkeys(near, 1 / (len(near) + 1))
    agent = Agent(near, near, link, weights)
    Variable(1)  # imports cvxpy, which is no part of the computing
    began = time.process_time()
    iterates = ALGORITHMS[algorithm](agent, data, parameter, iterations)
    np.savez(
        folder / f"{link.rank}.npz",
        iterates=iterates[..., 0],
        computing_seconds=time.process_time() - began - link.processor_seconds,
        exchanges=link.exchanges,
        bytes_sent=link.bytes_sent,
    )


if __name__ == "__main__":
    folder, algorithm, parameter, iterations = sys.argv[1:]
    main(Path(folder), algorithm, float(parameter), int(iterations))
