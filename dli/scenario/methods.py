"""Where a scenario names no method: whether `sum` or `flood` brings its solver the sums."""

import numpy as np

from dli.errors import InputError
from dli.graphs.graph import Graph
from dli.graphs.links import Network
from dli.methods.forecast import flooded_step, summed_step
from dli.problems import Problem
from dli.scenario.solvers import choose, last_resort
from dli.scenario.spec import ScenarioSpec
from dli.solvers.contract import Exchange


def with_method(spec: ScenarioSpec, method: str) -> ScenarioSpec:
    return spec.model_copy(update={"assembly": spec.assembly.model_copy(update={"method": method})})


def prefers_sum(spec: ScenarioSpec, graph: Graph, problem: Problem, network: Network) -> bool:
    """By the time that a step takes on the stated network, or else by its bytes.

    Every agent must still end with the whole vector. So a run that may lose agents, or that ends
    only when it is stopped, floods.
    """
    assembly, runtime = spec.assembly, spec.runtime
    if assembly.method != "flood" or assembly.rounds != "auto" or assembly.reach or graph.arcs:
        return False
    if (
        runtime.barrier == "none"
        or runtime.on_loss == "continue"
        or spec.control.steps == "forever"
    ):
        return False
    if last_resort(spec, problem).solver.exchange is not Exchange.SUM and len(problem.solvers) < 2:
        return False
    try:
        solver = choose(with_method(spec, "sum"), graph, problem, inspect=False).solver
    except InputError:
        return False
    # A sample's solver is made when its problem is known. Its messages are like decisions.
    sizes = solver.sent_sizes or problem.partition.sizes
    whole = solver.sum_size if solver.sent_sizes else max(sizes)
    gated = runtime.barrier == "round" and not spec.control.iterations
    flooded = flooded_step(graph, network, np.add(sizes, problem.partition.sizes), gated)
    return summed_step(graph, network, whole) < flooded
