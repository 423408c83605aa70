"""`dli plan`."""

import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from dli.numerics.formatting import at_least, at_most, counted, duration, volume
from dli_cli.commands.options import AsJson, Overrides, ScenarioFile, load_scenario

if TYPE_CHECKING:
    from dli.certificate.plan import Plan
    from dli.forecast.cost import Cost

Tolerance = Annotated[
    float, typer.Option(metavar="X", help="Compare the methods at reducing the replica error by X.")
]
_LABEL_WIDTH = 15


def command(
    path: ScenarioFile,
    overrides: Overrides = None,
    tolerance: Tolerance = 1e-6,
    as_json: AsJson = False,
) -> None:
    """Say what is guaranteed, what to change, and what a run will cost, without running it.

    Every `auto` setting is resolved as it would be in a run.
    """
    from dli.certificate.plan import plan
    from dli.record.files import to_json

    scenario = load_scenario(path, overrides)
    with redirect_stdout(sys.stderr):
        planned = plan(scenario, tolerance)
    if as_json:
        print(to_json(planned.to_dict(), indent=None))
        return
    _print_verdict(planned)
    _section("Settings", _settings(planned))
    _print_costs(planned)
    _section("In the paper's symbols", _symbols(planned))


def _print_verdict(plan: "Plan") -> None:
    from dli.certificate.statements import advice_on_settings, needless_rounds, verdict

    print(f"{plan.scenario.name}: {verdict(plan.statements)}")
    # Convergence, which the theory reaches last, is what a reader wants first.
    said = plan.statements[::-1]
    if plan.alpha_limit is None and plan.scenario.spec.assembly.alpha == "auto":
        said = [s for s in said if s.topic != "alpha"]
    changes = [(s.topic, s.advice) for s in said if s.advice]
    changes += [("settings", advice) for advice in advice_on_settings(plan)]
    if needless := needless_rounds(plan):
        changes.append(("method", f"{needless}."))
    _section("What to change", changes)
    _section("Not certified", [(s.topic, s.finding) for s in said if not s.certified])
    _section("Certified", [(s.topic, s.finding) for s in said if s.certified])


def _section(heading: str, rows: Iterable[tuple[str, str]]) -> None:
    if rows := list(rows):
        print(f"\n{heading}")
    for label, text in rows:
        _say(label, text)


def _say(label: str, text: str) -> None:
    width = max(min(shutil.get_terminal_size((100, 0)).columns, 100), 40)
    first = f"  {label}".ljust(_LABEL_WIDTH)
    print(textwrap.fill(text, width, initial_indent=first, subsequent_indent=" " * _LABEL_WIDTH))


def _settings(plan: "Plan") -> Iterator[tuple[str, str]]:
    scenario, spec = plan.scenario, plan.scenario.spec
    yield "agents", f"{len(scenario.ids):,}, dimension {scenario.dimension:,}"
    yield "graph", f"{counted(len(scenario.graph.edges), 'edge')}, diameter {plan.diameter:,}"
    pace = f"{counted(plan.rounds, 'round')} per step{_auto(spec.assembly.rounds)}"
    if scenario.asynchronous:
        pace = f"asynchronous, a step every {duration(spec.control.period)}"
    yield "method", f"{plan.method}, {pace}"
    steps = f"{plan.steps:,}" if plan.steps else "until stopped"
    if tolerance := plan.settings.tolerance:
        steps = f"until the tolerance of {tolerance:g} is met"
        steps += f", at most {plan.steps:,}" if plan.steps else ""
    yield "steps", steps
    if plan.eta is not None:
        yield "step size", f"η = {plan.eta:.6g}{_auto(spec.control.eta)}"


def _symbols(plan: "Plan") -> Iterator[tuple[str, str]]:
    if plan.alpha_limit is not None:
        sigma = f"{plan.sigma:.6f}" if abs(1 - plan.sigma) > 1e-5 else f"{plan.sigma:.14f}"
        alpha = f"α = {plan.alpha:.6g}{_auto(plan.scenario.spec.assembly.alpha)}"
        exact = f"σ = {sigma}, set by the block of agent {plan.sigma_owner}"
        contraction = exact if plan.spectrum_exact else f"σ ≤ {sigma}"
        yield "spectrum", f"λ_max = {plan.lambda_max:.6g}, {alpha}, {contraction}"
    constants = plan.constants
    if text := _listed(
        {
            "L_blk": constants.block_lipschitz,
            "L_g": constants.lipschitz,
            "G_max": constants.map_bound,
            "ℓ2 gain Γ_e": plan.l2_gain or None,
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
    values: Mapping[str, float | None], show: Callable[[float, int], str] = "{:.{}g}".format
) -> str:
    return ", ".join(f"{name} = {show(x, 6)}" for name, x in values.items() if x is not None)


def _print_costs(plan: "Plan") -> None:
    timed = plan.step_cost.seconds is not None

    def row(label: str, cost: "Cost") -> None:
        time = "" if cost.seconds is None else f"{duration(cost.seconds):>15}"
        print(f"  {label:<28}{cost.rounds:>13,}{volume(cost.bytes_per_edge):>20}{time}")

    print(f"\n{'Cost':<30}{'rounds':>13}{'per edge, one way':>20}{'   network time' * timed}")
    row("per step", plan.step_cost)
    if plan.run_cost and not plan.settings.tolerance:
        row("whole run", plan.run_cost)
    if plan.costs:
        print(f"  to multiply the replica error by {plan.tolerance:g}")
    for method, cost in plan.costs.items():
        row(f"  with {method}", cost)
    if plan.settings.tolerance:
        print("  The number of steps is not known in advance; `dli simulate` gives the total.")
    if not plan.spectrum_exact:
        print("  On a graph this large, the rounds of dli and chebyshev are upper bounds.")
    if not timed:
        print("  For times, describe the network: --set network.delay=20ms")
