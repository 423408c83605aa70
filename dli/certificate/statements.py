"""A plan in plain words: what is guaranteed, what is not and why, and what to change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dli import limits
from dli.certificate.analysis import Analysis
from dli.certificate.delays import CONFIDENCE
from dli.certificate.loop import Loop
from dli.certificate.tuning import GAIN, why_no_loop
from dli.numerics.formatting import at_least, at_most, counted, duration
from dli.sets import Projection
from dli.solvers.contract import Exchange


@dataclass(frozen=True)
class Statement:
    # alpha, schedule, assembly, tracking, gain, update or convergence.
    topic: str
    certified: bool
    finding: str
    # What to change, if anything.
    advice: str = ""

    @property
    def text(self) -> str:
        return f"{self.finding} {self.advice}".rstrip()


# A statement without its topic.
Said = tuple[bool, str] | tuple[bool, str, str]


def statements(plan: Analysis) -> list[Statement]:
    said: dict[str, Said]
    said = {"alpha": _alpha(plan), "assembly": _assembly(plan), "tracking": _tracking(plan)}
    problem = plan.scenario.problem
    if plan.scenario.asynchronous:
        said = _of_the_asynchronous_mode(plan)
    if problem.structure:
        said["split"] = True, problem.structure
    if len(problem.solvers) > 1:
        name, _, reasons = plan.scenario.choice
        named = plan.scenario.spec.control.solver != "auto"
        why = "as control.solver says" if named else "the first that suits this scenario"
        said["solver"] = True, f"The solver is `{name}`, {why}.{reasons}"
    if (own := plan.scenario.solver.guarantees(exact=plan.lag_steps == 0)) is not None:
        said |= own
    elif plan.loop and plan.scenario.asynchronous:
        said["convergence"] = _delayed_convergence(plan, plan.loop)
    elif plan.loop and not plan.theory.why_no_assembly:
        said |= {"gain": _gain(plan, plan.loop), "convergence": _convergence(plan, plan.loop)}
    else:
        why = plan.theory.why_no_assembly
        why = why if plan.loop else why_no_loop(plan.scenario, plan.constants)
        text = f"The paper's gain condition cannot be checked, because {why}."
        said["gain"] = False, text, problem.how_to_state("lipschitz")
        said["convergence"] = False, f"Convergence is not guaranteed, because {why}."
    return [Statement(topic, *rest) for topic, rest in said.items()]


def verdict(said: list[Statement]) -> str:
    """The statements in one line."""
    doubts = [statement.topic for statement in said if not statement.certified]
    if not doubts:
        return "convergence is certified"
    if "convergence" not in doubts:
        return f"convergence is certified, but not {' or '.join(doubts)}"
    if "tracking" in doubts:
        return "neither the replica error nor convergence is certified"
    return "the replica error is certified, but convergence is not"


def needless_rounds(plan: Analysis) -> str:
    """What a run says as it starts if `auto` chose far more rounds than flooding would take."""
    assembly, needed = plan.scenario.spec.assembly, plan.diameter
    if assembly.rounds != "auto" or plan.rounds < max(100, 10 * needed):
        return ""
    return (
        f"`auto` picked {plan.rounds:,} rounds of {plan.method} per step; "
        f"{counted(needed, 'round')} of flooding would give exact replicas "
        "(--set assembly.method=flood)"
    )


def advice_on_settings(plan: Analysis) -> Iterator[str]:
    """The settings that a scenario states to no effect, and one that it may lack."""
    scenario = plan.scenario
    spec, solver = scenario.spec, scenario.solver
    assembly = spec.assembly
    if spec.control.eta != "auto" and not solver.traits.uses_eta:
        yield f"control.eta is ignored, since the solver `{scenario.choice.name}` takes no η here."
    if assembly.alpha != "auto" and plan.alpha_limit is None:
        yield f"assembly.alpha is ignored, since `{plan.method}` has no α."
    if assembly.rounds != "auto" and scenario.asynchronous:
        yield "assembly.rounds is ignored, since the asynchronous mode has no rounds."
    if assembly.tolerance and (
        assembly.rounds != "auto" or assembly.reach or scenario.asynchronous
    ):
        yield "assembly.tolerance is ignored, since it only guides the choice of rounds."
    own_rule = scenario.problem.source == "agents" and not solver.traits.projected_step
    local = own_rule and solver.exchange is Exchange.NEIGHBOURS
    if local and assembly.rounds == "auto" and plan.alpha_limit is not None:
        yield (
            f"Each step spends {counted(plan.rounds, 'round')} on bringing the whole vector to "
            "every agent. If the rule reads only its neighbours' blocks, as gossip does, "
            "`assembly: {method: flood, reach: 1}` sends each block once, to the neighbours alone."
        )


def _of_the_asynchronous_mode(plan: Analysis) -> dict[str, Said]:
    spec, links = plan.scenario.spec, plan.scenario.network.edges.values()
    lag, period = plan.lag_steps or 0, spec.control.period
    schedule = (
        f"Each agent steps every {duration(period)} on its own clock, and waits for no one. "
        f"A block older than {duration(spec.runtime.timeout)} is marked stale. "
        "`dli replay` reproduces a run bit for bit, but two real runs differ."
    )
    if spec.assembly.rounds != "auto":
        schedule += " There are no rounds, so assembly.rounds is ignored."
    ages = (
        f"On the stated network a block is at most {counted(lag, 'step')} behind its owner, so at "
        f"most {duration((lag + 1) * period)} old, while no agent misses a deadline."
    )
    if lossy := any(link.loss for link in links):
        ages += (
            f" Loss can make it older, with a chance below {1 - CONFIDENCE:.1%} per block and step."
        )
    if outages := any(link.outages for link in links):
        ages += " An outage makes it older."
    if outdated := (lag + 1) * period > spec.runtime.timeout:
        ages += " That is beyond runtime.timeout, so raise that, or blocks will be stale."
    tracking = (
        "Whatever the delays, a block in a replica is off by no more than its owner has moved "
        "since that version. The run records this bound for each step. At the stated delay, the "
        f"error is at most {at_most(plan.tracking.error_per_move)} times the largest step length."
    )
    return {
        "schedule": (True, schedule),
        "assembly": (not (lossy or outages or outdated), ages),
        "tracking": (True, tracking),
    }


def _delayed_convergence(plan: Analysis, loop: Loop) -> Said:
    eta, limits_ = plan.settings.eta, loop.eta_limits(plan.rounds)
    delay = f"blocks at most {counted(plan.lag_steps or 0, 'step')} behind"
    if not limits_:
        return False, *_without_argument(plan, loop)
    safe = f"For {delay}, any η below {at_least(max(limits_.values()))} is safe"
    if loop.argument(plan.rounds, eta) is None:
        return False, f"{safe}, and η = {eta:.6g} is not.", "Lower control.eta, or say `auto`."
    certified, promise = True, "While g is the same at every step, u converges to its one solution."
    if loop.argument(plan.rounds, eta) == "summed":
        certified, promise = _summed(plan, loop)
    return certified, (
        f"{safe}. {promise} Longer delays or missed deadlines suspend this until they are over."
    )


def _alpha(plan: Analysis) -> Said:
    if plan.alpha_limit is None:
        given = plan.scenario.spec.assembly.alpha != "auto"
        return True, f"Flooding has no α{', so assembly.alpha is ignored' if given else ''}."
    proven = f"the paper's range, 0 < α < 1/λ_max = {1 / plan.lambda_max:.6g}"
    if plan.alpha * plan.lambda_max < 1:
        return True, f"α = {plan.alpha:.6g} is in {proven}."
    why = f"this graph's spectrum allows any α below {at_least(plan.alpha_limit)}"
    why = plan.theory.why_alpha_holds() or why
    return True, f"α = {plan.alpha:.6g} is outside {proven}, but {why}."


def _assembly(plan: Analysis) -> Said:
    if own := plan.theory.describe_step(plan.spectrum, plan.rounds):
        return own
    rounds = counted(plan.rounds, "round")
    text = f"A step of {rounds} multiplies the replica error by at most {_share(plan.contraction)}."
    assembly = plan.scenario.spec.assembly
    if assembly.rounds == "auto" and (assembly.tolerance or not plan.loop):
        aim = assembly.tolerance or plan.scenario.solver.traits.contraction
        text += f" These are the fewest rounds that reach {aim:g} (assembly.tolerance)."
    return plan.contraction < 1, text, plan.theory.advice(plan.rounds_needed)


def _tracking(plan: Analysis) -> Said:
    bounds = plan.tracking
    if bounds.error_per_move is None:
        why = plan.theory.why_no_assembly or "no step shrinks it"
        return False, f"The error has no bound, because {why}."
    if plan.lag_steps == 0:
        return True, "The replica error is zero, however the vector changes."
    text = (
        f"After the initial transient, the error is at most {at_most(bounds.error_per_move)} "
        "times the largest step length, apart from rounding."
    )
    if bounds.horizon is None or bounds.limit is None or bounds.move_bound is None:
        return (
            True,
            f"{text} The step lengths are not known yet, so the run bounds each step's error.",
        )
    if not bounds.move_bound:
        text = "The vector is constant,"
    else:
        text += f" No step is longer than {at_most(bounds.move_bound)},"
    horizon, limit = at_most(bounds.horizon), at_most(bounds.limit)
    later = "" if horizon == limit else f", nor {limit} in the limit of many steps"
    return True, f"{text} so this run's error never exceeds {horizon}{later}."


def _gain(plan: Analysis, loop: Loop) -> Said:
    gain, least = loop.gain(plan.rounds, plan.settings.eta), plan.rounds_for_gain
    if gain >= 1:
        text = f"q_T = {at_most(gain)} is not below 1, so the loop may amplify replica errors."
        ways = [f"raise assembly.rounds to {least:,}"] if least else []
        if plan.gain_ratio:
            ways.append(f"bring control.eta below {at_least(plan.settings.eta / plan.gain_ratio)}")
        return False, text, _advice(ways)
    text = f"q_T = {_share(gain)} is below 1"
    if least:
        text += f", as for any T ≥ {least:,}"
    if plan.tracking.gain_limit is not None:
        text += f": in the long run the error is at most {at_most(plan.tracking.gain_limit)}."
    else:
        text += ". No bound on ‖g‖ is known, which the paper's limit on the error needs."
    assembly = plan.scenario.spec.assembly
    if assembly.rounds == "auto" and not assembly.tolerance:
        text += f" `rounds: auto` aims for {GAIN:g} or less."
    return True, text


def _convergence(plan: Analysis, loop: Loop) -> Said:
    argument = loop.argument(plan.rounds, plan.settings.eta)
    certified, advice = False, ""
    if argument == "kl":
        certified, text = _kl(plan, loop)
    elif argument == "monotone":
        certified = True
        text = (
            f"g is strongly monotone (m = {loop.monotonicity:.4g}) and η is small enough: while g "
            "is the same at every step, u converges to its one solution."
        )
    elif argument == "summed":
        certified, text = _summed(plan, loop)
    else:
        text, advice = _without_argument(plan, loop)
    if argument in ("monotone", "summed") and loop.has_potential:
        text += f" The paper's KL margins are not both positive. {_to_converge(plan, loop)}"
    slowdown = loop.safe_eta(limits.ROUNDS) / plan.settings.eta
    if plan.scenario.spec.control.eta == "auto" and slowdown > 10:
        advice += (
            f" With so few rounds the safe η is {slowdown:.3g} times smaller than with exact "
            "replicas, and the run as much slower; try `rounds: auto`."
        )
    return certified, text, advice.lstrip()


def _kl(plan: Analysis, loop: Loop) -> tuple[bool, str]:
    text = "Both KL margins are positive, so the Lyapunov value Ψ never rises"
    if not _confined(plan, loop):
        return False, f"{text}. But u may be unbounded: bound the blocks."
    text += ", and u converges to a stationary point along a path of finite length"
    if any(isinstance(member, Projection) for member in plan.scenario.problem.sets):
        text += ", provided that your own sets are semi-algebraic"
    return True, f"{text}."


def _summed(plan: Analysis, loop: Loop) -> tuple[bool, str]:
    if not _confined(plan, loop):
        return False, "The potential falls over time, but u may be unbounded: bound the blocks."
    return (
        True,
        "The step length and the error tend to zero, and every limit point of u is stationary.",
    )


def _confined(plan: Analysis, loop: Loop) -> bool:
    """Whether descent keeps u bounded."""
    return loop.monotonicity > 0 or math.isfinite(plan.scenario.problem.norm_bound())


def _without_argument(plan: Analysis, loop: Loop) -> tuple[str, str]:
    """Why convergence is not certified, and what to change."""
    if loop.has_potential:
        return "The KL margins are not both positive.", _to_converge(plan, loop)
    why = plan.constants.why_not or "g has no potential"
    if loop.monotonicity:
        return (
            f"The paper's theorem does not apply: {why}. Strong monotonicity proves convergence "
            "for an unchanging g, but only for a small η."
        ), _to_converge(plan, loop)
    text = f"Convergence is not guaranteed: {why}, and g is not known to be strongly monotone."
    if plan.scenario.spec.control.eta == "auto":
        text += " The automatic η is a guess, and the run may diverge."
    state = plan.scenario.problem.how_to_state("monotonicity")
    return text, f"{state} Watch delta_u, and lower control.eta if it does not fall.".lstrip()


def _to_converge(plan: Analysis, loop: Loop) -> str:
    least = plan.rounds_for_convergence
    ways = [f"raise assembly.rounds to {least:,}"] if least else []
    if limit := loop.eta_limits(plan.rounds).get("kl" if loop.has_potential else "monotone"):
        ways.append(f"bring control.eta below {at_least(limit)}")
    if loop.has_potential and any(value for _, value in loop.given):
        ways.append("leave the `certificate` parameters to the search")
    return _advice(ways)


def _advice(ways: list[str]) -> str:
    text = ", or ".join(ways) or "leave assembly.rounds and control.eta on `auto`"
    return f"{text[0].upper()}{text[1:]}."


def _share(bound: float) -> str:
    """As `at_most`, with the digits that it takes to tell the bound from 1."""
    nines = int(-math.log10(1 - bound)) if bound < 1 else 0
    return at_most(bound, max(4, nines + 2))
