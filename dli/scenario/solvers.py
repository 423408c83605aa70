"""Which solver a scenario gets and why, and the defaults that it brings."""

from typing import NamedTuple

from dli import limits
from dli.errors import InputError
from dli.graphs.graph import Graph
from dli.methods import method_named
from dli.numerics.formatting import volume
from dli.problems import Problem
from dli.problems.coupled import Coupled
from dli.scenario.spec import ScenarioSpec
from dli.solvers import SOLVERS
from dli.solvers.contract import Exchange, Solver

_KEY = "control.solver"


class Choice(NamedTuple):
    name: str
    solver: Solver
    # Why `auto` passed over each solver that the problem prefers, as sentences.
    reasons: str = ""


def solver_named(name: str, problem: Problem, sums: bool) -> Choice:
    """As a run's settings name it. The first two releases named none, and had only the last."""
    if name and name not in SOLVERS:
        raise InputError(f"`{name}` is not installed here; install its package", key=_KEY)
    name = name or problem.solvers[-1]
    if problem.without_eta and name in problem.without_eta.solvers:
        problem = problem.without_eta
    try:
        if problem.fallback is None:
            solver = SOLVERS[name](problem)
        else:
            from dli.solvers.guarded import Guarded

            solver = Guarded(problem, SOLVERS[name])
    except InputError as error:
        way_out = "; say `auto`" if problem.solvers and name not in problem.solvers[-1:] else ""
        message = f"`{name}` cannot solve this problem: {error.message}{way_out}"
        raise InputError(message, key=error.key or _KEY) from None
    return Choice(name, solver if sums else solver.without_sums())


def sampled(spec: ScenarioSpec, problem: Problem, name: str = "auto") -> Choice:
    """For `control.iterations`: the solver of this name, or each that `auto` may come to."""
    from dli.solvers.sampled import Sampled, steady_form

    named = name if name != "auto" else spec.control.solver
    try:
        steady = steady_form(problem)
    except InputError as error:
        raise InputError(f"{error.message}; remove it", key="control.iterations") from None
    names, reasons = [*problem.solvers], ""
    if named != "auto":
        later = names[names.index(named) :] if named in names else [named]
        names = later if spec.control.solver == "auto" else [named]
    while len(names) > 1:
        try:
            SOLVERS[names[0]](steady)
            break
        except InputError as error:
            reasons += f" `{names.pop(0)}` does not suit: {error.message}."
    solver_named(names[0], steady, sums=True)
    if len(names) > 1:
        reasons += f" A sample in which some model does not suit it is left to `{names[1]}`."
    return Choice(names[0], Sampled(problem, [SOLVERS[each] for each in names]), reasons)


def between_neighbours(spec: ScenarioSpec, graph: Graph, problem: Problem) -> Choice:
    """For `assembly.reach: 1` with shared limits."""
    from dli.solvers.splitting.neighbourly import Neighbourly

    try:
        if spec.runtime.barrier == "none" or spec.control.solver not in ("auto", "splitting"):
            raise InputError("with shared limits, it needs a barrier and the splitting; remove it")
        reason = " No other works between neighbours alone."
        return Choice("splitting", Neighbourly(problem, graph), reason)
    except InputError as error:
        raise InputError(error.message, key="assembly.reach") from None


def for_method(choice: Choice, method: str) -> Choice:
    """Under a method that adds messages on their way, no block travels."""
    if not method_named(method).adds:
        return choice
    from dli.solvers.summing import Summing

    if choice.solver.exchange is not Exchange.SUM:
        raise InputError(
            f"`{method}` needs a solver that reads only sums, which a game, a rule of your own and "
            "a problem that changes without control.iterations do not; use flood",
            key="assembly.method",
        )
    return choice._replace(solver=Summing(choice.solver))


def last_resort(spec: ScenarioSpec, problem: Problem) -> Choice:
    """The solver that the scenario names, or else the problem's most general one."""
    if spec.control.iterations:
        return sampled(spec, problem)
    if spec.control.solver != "auto":
        return solver_named(spec.control.solver, problem, sums=True)
    if not problem.solvers:
        raise InputError("cannot be `auto`, since this problem names no solver; name one", key=_KEY)
    if problem.without_eta and spec.control.eta == "auto" and not problem.constants().lipschitz:
        return solver_named("", problem.without_eta, sums=True)
    return solver_named("", problem, sums=True)


def choose(spec: ScenarioSpec, graph: Graph, problem: Problem, inspect: bool) -> Choice:
    """The first of the problem's solvers that suits the scenario. Raises InputError.

    Only with `inspect` may this call the functions of all agents, to see what their models need.
    """
    if spec.control.iterations:
        if why := _why_no_sums(spec, graph):
            raise InputError(f"needs exact sums, {why}", key="control.iterations")
        return sampled(spec, problem)
    if spec.assembly.reach == 1 and isinstance(problem, Coupled) and problem.fallback is None:
        return between_neighbours(spec, graph, problem)
    if problem.fallback is not None:
        _require_whole_blocks(spec)
        reason = " Without control.iterations, a `fallback` needs a solver that acts in every step."
        return last_resort(spec, problem)._replace(reasons=reason)
    reasons = ""
    for name in problem.solvers[:-1] if spec.control.solver == "auto" else ():
        try:
            solver = _fitted(spec, graph, SOLVERS[name](problem))
            why_not = _why_not_preferred(spec, solver, inspect)
        except InputError as error:
            why_not = error.message.partition(";")[0]
        if not why_not:
            return for_method(Choice(name, solver, reasons), spec.assembly.method)
        reasons += f" `{name}` does not suit: {why_not}."
    name, solver, _ = last_resort(spec, problem)
    return for_method(Choice(name, _fitted(spec, graph, solver), reasons), spec.assembly.method)


def with_defaults(spec: ScenarioSpec, solver: Solver) -> ScenarioSpec:
    """The solver's own defaults, for the keys that the scenario leaves out."""
    assembly, control = spec.assembly, spec.control
    if "method" not in assembly.model_fields_set:
        assembly = assembly.model_copy(update={"method": solver.traits.method})
    runs_on = control.steps == "forever" or solver.problem.steady_from is None
    if control.tolerance is None and (control.iterations or not runs_on):
        control = control.model_copy(update={"tolerance": solver.traits.tolerance})
    return spec.model_copy(update={"assembly": assembly, "control": control})


def _require_whole_blocks(spec: ScenarioSpec) -> None:
    """Shares are counted exactly, so a block must arrive as it was sent."""
    assembly = spec.assembly
    if assembly.method != "flood":
        raise InputError("must be `flood` for a problem with a `fallback`", key="assembly.method")
    for key in ("reach", "replicas"):
        if getattr(assembly, key) is not None:
            raise InputError("cannot go with a `fallback`; remove it", key=f"assembly.{key}")


def _why_not_preferred(spec: ScenarioSpec, solver: Solver, inspect: bool) -> str:
    if inspect and not solver.problem.private and solver.is_needed():
        return ""
    steps, usual = spec.control.steps, solver.traits.usual_steps
    if isinstance(steps, int) and steps < usual:
        return f"it may take {usual} steps, and control.steps is {steps}"
    sizes = solver.message_sizes
    flooded = not method_named(spec.assembly.method).adds
    if flooded and len(sizes) * sum(sizes) > limits.FLOODED_VALUES:
        return f"each agent would get {volume(8 * sum(sizes))} of messages per step"
    if solver.problem.private:
        return "private models are not read here to see what they need, so name it to use it"
    return solver.why_not() if inspect else ""


def _fitted(spec: ScenarioSpec, graph: Graph, solver: Solver) -> Solver:
    """The form of the solver to which the scenario's assembly brings what it needs."""
    why_no_sums = solver.exchange is Exchange.SUM and _why_no_sums(spec, graph)
    if not method_named(spec.assembly.method).adds:
        solver = solver.without_sums() if why_no_sums else solver.when_flooded()
    if spec.assembly.reach and solver.exchange is not Exchange.NEIGHBOURS:
        raise InputError(
            "this problem needs the whole vector at every agent; remove it, or make it 1",
            key="assembly.reach",
        )
    if any(solver.message_sizes) and (why := method_named(spec.assembly.method).why_no_assembly):
        raise InputError(f"{why}, which this problem needs; use flood", key="assembly.method")
    if why_no_sums and solver.exchange is Exchange.SUM:
        raise InputError(f"the solver needs exact sums, {why_no_sums}", key=_KEY)
    return solver


def _why_no_sums(spec: ScenarioSpec, graph: Graph) -> str:
    assembly = spec.assembly
    if spec.runtime.barrier == "none":
        return "which the asynchronous mode does not give"
    if assembly.replicas is not None:
        return "which leave no use for assembly.replicas"
    if assembly.reach:
        return "which assembly.reach prevents"
    needed = method_named(assembly.method).exact_rounds(graph)
    if needed is None:
        return f"which `{assembly.method}` does not give, and `flood` and `sum` do"
    short = assembly.rounds != "auto" and assembly.rounds < needed
    return f"which take {needed} rounds per step on this graph" if short else ""
