"""`dli plan`."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from dli.numerics.formatting import at_least, at_most, duration, volume
from dli_cli.commands.options import AsJson, Overrides, ScenarioFile, load_scenario

if TYPE_CHECKING:
    from dli.certificate.plan import Plan
    from dli.forecast.cost import Cost

Tolerance = Annotated[
    float, typer.Option(metavar="X", help="Compare the methods at shrinking any error by X.")
]
_LABEL_WIDTH = 15


def command(
    path: ScenarioFile,
    overrides: Overrides = None,
    tolerance: Tolerance = 1e-6,
    as_json: AsJson = False,
) -> None:
    """Say what the theory guarantees and what the run will cost, without running it.

    Works out every `auto` as a run would. Where something is not certified, it says why and what
    to change.
    """
    from dli.certificate.plan import plan
    from dli.record.files import to_json

    scenario = load_scenario(path, overrides)
    with redirect_stdout(sys.stderr):
        planned = plan(scenario, tolerance)
    if as_json:
        print(to_json(planned.to_dict(), indent=None))
        return
    print(f"{scenario.name}: {len(scenario.ids):,} agents, dimension {scenario.dimension:,}")
    for label, text in _figures(planned):
        _say(label, text)
    for heading, certified in (("Certified", True), ("Not certified", False)):
        if said := [s for s in planned.statements if s.certified == certified]:
            print(f"\n{heading}")
        for statement in said:
            _say(statement.topic, statement.text)
    _print_costs(planned)


def _say(label: str, text: str) -> None:
    width = max(min(shutil.get_terminal_size((100, 0)).columns, 100), 40)
    first = f"  {label}".ljust(_LABEL_WIDTH)
    print(textwrap.fill(text, width, initial_indent=first, subsequent_indent=" " * _LABEL_WIDTH))


def _figures(plan: "Plan") -> Iterator[tuple[str, str]]:
    spec, edges = plan.scenario.spec, len(plan.scenario.graph.edges)
    yield "graph", f"edges {edges:,}, diameter {plan.diameter:,}, λ_max = {plan.lambda_max:.6g}"
    if plan.alpha_limit is not None:
        sigma = f"{plan.sigma:.6f}" if abs(1 - plan.sigma) > 1e-5 else f"{plan.sigma:.14f}"
        alpha = f"α = {plan.alpha:.6g}{_auto(spec.assembly.alpha)}"
        exact = f"σ = {sigma}, set by the block of agent {plan.sigma_owner}"
        yield "spectrum", f"{alpha}, {exact if plan.spectrum_exact else f'σ ≤ {sigma}'}"
    rounds = f"rounds a step {plan.rounds:,}{_auto(spec.assembly.rounds)}"
    pace = f"no barrier, a step every {duration(spec.control.period)}"
    yield "method", f"{plan.method}, {pace if plan.scenario.on_clock else rounds}"
    steps = f"steps {plan.steps:,}" if plan.steps else "steps until stopped"
    eta = "" if plan.eta is None else f", η = {plan.eta:.6g}{_auto(spec.control.eta)}"
    yield "control", steps + eta
    constants = plan.constants
    if text := _listed(
        {
            "L_blk": constants.block_lipschitz,
            "L_g": constants.lipschitz,
            "G_max": constants.map_bound,
            "ℓ2 gain Γ_e": plan.l2_gain,
        },
        at_most,
    ):
        yield "constants", text
    if descent := plan.descent:
        yield "KL margins", _listed({"c̃_u": descent.c_u_tilde, "c_s⁺": descent.c_s_plus}, at_least)
        absorption = {"margin": descent.absorption_margin, "T_min": descent.T_min_abs}
        yield "absorption", _listed(absorption)
        parameters = {"ε": descent.epsilon, "τ": descent.tau, "κ_s": descent.kappa_s}
        yield "parameters", _listed(parameters | {"ν": descent.nu})


def _auto(given: object) -> str:
    return " (auto)" if given == "auto" else ""


def _listed(
    figures: Mapping[str, float | None], show: Callable[[float, int], str] = "{:.{}g}".format
) -> str:
    return ", ".join(f"{name} = {show(x, 6)}" for name, x in figures.items() if x is not None)


def _print_costs(plan: "Plan") -> None:
    timed = plan.step_cost.seconds is not None

    def row(label: str, cost: "Cost") -> None:
        time = "" if cost.seconds is None else f"{duration(cost.seconds):>15}"
        print(f"  {label:<28}{cost.rounds:>13,}{volume(cost.bytes_per_edge):>20}{time}")

    print(f"\n{'Cost':<30}{'rounds':>13}{'per edge, one way':>20}{'   network time' * timed}")
    row("a step", plan.step_cost)
    if plan.run_cost:
        row("the run", plan.run_cost)
    for method, cost in plan.costs.items():
        row(f"error × {plan.tolerance:g} by {method}", cost)
    if not plan.spectrum_exact:
        print("  On a graph this large, the rounds of dli and chebyshev are upper bounds.")
    if not timed:
        print("  For times, describe the network: --set network.delay=20ms")
