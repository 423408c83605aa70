"""Every `auto` in a scenario, worked out."""

from dataclasses import replace

from dli import limits
from dli.certificate.loop import Loop
from dli.errors import InputError, RunError
from dli.graphs.graph import Graph
from dli.graphs.spectrum import DENSE_AGENTS, Modes, Spectra, Spectrum
from dli.graphs.topology import Topology
from dli.methods import Method, method_named
from dli.methods.base import fewest_rounds
from dli.problems import Constants
from dli.scenario import Scenario
from dli.settings import Settings
from dli.solvers.contract import Exchange

# The contraction at which a plan compares the methods.
TOLERANCE = 1e-6
# `rounds: auto` brings q_T down to this.
GAIN = 0.5
# A round that moves less than this share of the error is lost in its own rounding.
_LEAST_PROGRESS = 1e-13
# `iterations: auto` gives a sample up after this many.
_AUTO_ITERATIONS = 2000
# Flooding's plan needs the spectrum only to compare the methods, which is worth less time.
_DENSE_AGENTS_TO_COMPARE = 500


def spectra(graph: Graph, method: type[Method], alpha: float | None = None) -> Spectra:
    """The exact spectrum of a small graph, and safe bounds on that of a large one."""
    if len(graph) <= (DENSE_AGENTS if method.needs_spectrum else _DENSE_AGENTS_TO_COMPARE):
        return Modes(graph)
    from dli.graphs.sparse_bounds import SparseBounds

    bounds = SparseBounds(graph, sampled=method.needs_spectrum)
    limit = method.alpha_limit(bounds)
    # Between the bound and 2/λ_max, only the exact spectrum can tell whether α works.
    if alpha and limit and limit <= alpha < 2 / bounds.lambda_max:
        return Modes(graph)
    return bounds


def checked_spectrum(scenario: Scenario, modes: Spectra, alpha_limit: float | None) -> Spectrum:
    """The spectrum at the scenario's α, which must lie below the method's limit if it has one."""
    assembly = scenario.spec.assembly
    method = method_named(assembly.method)
    if assembly.alpha == "auto" or alpha_limit is None:
        return modes.spectrum()
    safe = f"the safe range is 0 < α < {1 / modes.lambda_max:.6g}, or say `auto`"
    if assembly.alpha < alpha_limit:
        spectrum = modes.spectrum(max(assembly.alpha, _LEAST_PROGRESS / modes.lambda_max))
        if spectrum.low < _LEAST_PROGRESS:
            fault = f"is too small to move the replicas; use {modes.spectrum().alpha:.6g} or `auto`"
            raise InputError(f"{assembly.alpha:g} {fault}", key="assembly.alpha")
        if method.is_stable(spectrum):
            return spectrum
    fault = method.past_alpha_limit
    if not modes.exact:
        alpha_limit = max(alpha_limit, 2 / modes.lambda_max)
    raise InputError(
        f"{assembly.alpha:g} {fault}, as does any α from {alpha_limit:.6g} on; {safe}",
        key="assembly.alpha",
    )


def usable_constants(scenario: Scenario) -> Constants:
    """The problem's constants, less those whose theorems do not cover its solver."""
    constants = scenario.problem.constants()
    if scenario.solver.traits.projected_step:
        return constants
    why_not = constants.why_not or "the problem has an update rule of its own"
    return Constants(move_bound=constants.move_bound, why_not=why_not)


def settle(
    scenario: Scenario, constants: Constants, spectrum: Spectrum, loop: Loop | None
) -> Settings:
    assembly, control, runtime = (
        scenario.spec.assembly,
        scenario.spec.control,
        scenario.spec.runtime,
    )
    if control.tolerance and scenario.problem.steady_from is None and not control.iterations:
        raise InputError(
            "cannot end this run, because the problem keeps changing (it has a row for each step "
            "or period, or a function that takes `step`); remove it, and give control.steps",
            key="control.tolerance",
        )
    rounds = _rounds(scenario, spectrum, loop) if assembly.rounds == "auto" else assembly.rounds
    # In the asynchronous mode, blocks travel as they arrive. The record counts a step as one round.
    rounds = 1 if scenario.asynchronous else rounds
    return Settings(
        method=assembly.method,
        alpha=spectrum.alpha,
        spectrum_low=spectrum.low,
        spectrum_high=spectrum.high,
        rounds=rounds,
        steps=None
        if control.steps == "forever"
        else control.steps or scenario.solver.problem.default_steps,
        eta=_eta(scenario, constants, loop, rounds),
        substitute_own=control.substitute_own,
        barrier=runtime.barrier,
        on_loss=runtime.on_loss,
        telemetry=runtime.telemetry,
        timeout_seconds=runtime.timeout,
        reach=assembly.reach,
        tolerance=control.tolerance,
        solver=scenario.choice.name,
        iterations=_AUTO_ITERATIONS if control.iterations == "auto" else control.iterations or 0,
        sample_seconds=control.period if control.iterations else 0.0,
        masked=bool(assembly.masked),
        gathers=scenario.picked_sum and not control.iterations,
        sums=scenario.solver.exchange is Exchange.SUM,
    )


def why_no_loop(scenario: Scenario, constants: Constants) -> str:
    """Why `Loop.of` gave None, as a clause."""
    if scenario.solver.traits.uses_eta and not scenario.problem.convex:
        return "a feasible set is not convex"
    return constants.why_not or "the problem states no finite Lipschitz constant"


def _rounds(scenario: Scenario, spectrum: Spectrum, loop: Loop | None) -> int:
    assembly = scenario.spec.assembly
    if assembly.reach or scenario.asynchronous:
        return assembly.reach or 1
    method = method_named(assembly.method).tuned_as()
    if assembly.tolerance or loop is None:
        aim = assembly.tolerance or scenario.solver.traits.contraction
        rounds = method.rounds_to(spectrum, aim)
    else:
        rounds = _rounds_for_loop(replace(loop, method=method), scenario.spec.control.eta)
    if rounds is None:
        raise InputError(
            f"`auto` would take more than {limits.ROUNDS:,} rounds per step; give a number, leave "
            "assembly.alpha on `auto`, or use the method chebyshev or flood",
            key="assembly.rounds",
        )
    return rounds


def _rounds_for_loop(loop: Loop, eta: float | str) -> int | None:
    if isinstance(eta, str):
        # Enough that the safe step is at least half of what exact replicas would allow.
        best = loop.safe_eta(limits.ROUNDS)
        rounds = fewest_rounds(
            lambda t: loop.gain(t, best) <= GAIN and loop.safe_eta(t) >= best / 2
        )
        return rounds and max(rounds, loop.rounds_to_converge(best) or 1)
    rounds = fewest_rounds(lambda t: loop.gain(t, eta) <= GAIN)
    return rounds and max(rounds, loop.rounds_to_converge(eta) or 1)


def _eta(scenario: Scenario, constants: Constants, loop: Loop | None, rounds: int) -> float:
    if (given := scenario.spec.control.eta) != "auto":
        return given
    if not scenario.solver.traits.uses_eta:
        return 1.0
    if loop is None:
        raise InputError(
            f"`auto` can find no safe step, because {why_no_loop(scenario, constants)}; "
            "give a number, such as 0.01",
            key="control.eta",
        )
    # Rounded so that a scenario's η is the same number on every platform.
    return float(f"{loop.safe_eta(rounds):.6g}")


def for_survivors(
    settings: Settings, topology: Topology, auto_alpha: bool
) -> tuple[Settings, Spectrum]:
    """The run's first `settings`, fitted to the agents and edges that are left.

    An α that was `auto` is worked out anew. Any other is kept: taking agents or edges away never
    raises the top of the spectrum, so it stays safe. Sums must stay exact, and get the rounds
    that the longer paths take.
    """
    graph = topology.survivors
    if len(graph.parts()) > 1:
        raise RunError("the agents that are left are not connected")
    if len(graph) == 1:
        # Its one eigenvalue is 1, and Chebyshev's coefficients need an interval around it.
        spectrum = Spectrum(graph, 0.0, settings.alpha, 1 - 1e-14, 1 + 1e-14, 0, 0)
    else:
        alpha = None if auto_alpha else settings.alpha
        spectrum = spectra(graph, method_named(settings.method), alpha).spectrum(alpha)
    changed = replace(
        settings, alpha=spectrum.alpha, spectrum_low=spectrum.low, spectrum_high=spectrum.high
    )
    if settings.sums:
        needed = method_named(settings.method).exact_rounds(graph)
        changed = replace(changed, rounds=max(settings.rounds, needed or 0))
    return changed, spectrum
