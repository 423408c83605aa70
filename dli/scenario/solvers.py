"""Which solvers a scenario can use, and the defaults that they bring."""

from dli.errors import InputError
from dli.graphs.graph import Graph
from dli.methods import method_named
from dli.problems import Problem
from dli.scenario.spec import ScenarioSpec
from dli.solvers import SOLVERS
from dli.solvers.contract import Exchange, Solver

_KEY = "control.solver"


def solver_named(name: str, problem: Problem) -> Solver:
    try:
        return SOLVERS[name](problem)
    except InputError as error:
        way_out = "; say `auto`" if problem.solvers and name not in problem.solvers else ""
        message = f"`{name}` cannot solve this problem: {error.message}{way_out}"
        raise InputError(message, key=error.key or _KEY) from None


def solver_name(spec: ScenarioSpec, problem: Problem) -> str:
    if spec.control.solver != "auto":
        return spec.control.solver
    if not problem.solvers:
        raise InputError("cannot be `auto`, since this problem names no solver; name one", key=_KEY)
    return problem.solvers[0]


def with_defaults(spec: ScenarioSpec, solver: Solver) -> ScenarioSpec:
    """The solver's own defaults, for the keys that the scenario leaves out."""
    assembly, control = spec.assembly, spec.control
    if "method" not in assembly.model_fields_set:
        assembly = assembly.model_copy(update={"method": solver.traits.method})
    runs_on = control.steps == "forever" or solver.problem.steady_from is None
    if control.tolerance is None and not runs_on:
        control = control.model_copy(update={"tolerance": solver.traits.tolerance})
    return spec.model_copy(update={"assembly": assembly, "control": control})


def check_exchange(spec: ScenarioSpec, graph: Graph, solver: Solver) -> None:
    """Raise InputError if the scenario's assembly does not bring what the solver needs."""
    if spec.assembly.reach and solver.exchange is not Exchange.NEIGHBOURS:
        raise InputError(
            "this problem needs the whole vector at every agent; remove it", key="assembly.reach"
        )
    if any(solver.message_sizes) and (why := method_named(spec.assembly.method).why_no_assembly):
        raise InputError(f"{why}, which this problem needs; use flood", key="assembly.method")
    if solver.exchange is Exchange.SUM and (why := _why_no_sums(spec, graph)):
        raise InputError(f"needs exact sums, {why}", key=_KEY)


def _why_no_sums(spec: ScenarioSpec, graph: Graph) -> str:
    assembly = spec.assembly
    if spec.runtime.barrier == "none":
        return "which the asynchronous mode does not give"
    rounds = graph.diameter if assembly.rounds == "auto" else assembly.rounds
    lag = method_named(assembly.method).lag_steps(graph, rounds)
    if lag is None:
        return f"which `{assembly.method}` does not give, and `flood` does"
    return f"which take {graph.diameter} rounds per step on this graph" if lag else ""
