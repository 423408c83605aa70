"""The method, rounds, η and steps for a feeder, chosen by simulating a few candidates.

The certified η allows for every bus being out of the band at once, and so is many times smaller
than a feeder needs. A run has the bits of its simulation, so what a trial shows will hold.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from dli.certificate.plan import plan
from dli.errors import InputError
from dli.grid.central import optimum
from dli.kernel import Group
from dli.numerics.arrays import Vector
from dli.problems.inverters import Inverters, Period
from dli.scenario import Scenario
from dli.settings import Settings

# A trial has arrived once it is this near the optimum, in the objective and in the excess voltage.
GAP = 0.002
_EXCESS_PU = 2e-4
# It must then stay for half as long again, and at least this many steps.
_STAY_STEPS = 10
# A step's updates and its commit take about as long as this many rounds.
_STEP_ROUNDS = 4
_HALVINGS = 5
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class Choice:
    method: str
    rounds: int
    eta: float
    steps: int

    @property
    def cost(self) -> int:
        return self.steps * (self.rounds + _STEP_ROUNDS)


def choose(scenario: Scenario, periods: list[Period]) -> Choice:
    """The cheapest candidate that reaches the optimum of the period with the most to do."""
    optima = [optimum(period, tolerance=1e-3) for period in periods]
    curvature = max(map(_curvature, periods, optima))
    hardest = max(zip(periods, optima, strict=True), key=lambda pair: pair[0].objective(pair[1]))
    period, goal = hardest
    scenario = replace(scenario, problem=Inverters((period,), 1))
    settings = plan(scenario).settings
    best: Choice | None = None
    for method, rounds in _candidates(scenario, settings):
        for halvings in range(_HALVINGS):
            eta = float(f"{0.5**halvings / curvature:.2g}")
            # Exact replicas would need about a fifth of this.
            most = min(math.ceil(12 / (eta * period.weights.min())) + 2 * _STAY_STEPS, _MOST_STEPS)
            most = min(most, best.cost // (rounds + _STEP_ROUNDS)) if best else most
            trial = replace(settings, method=method, rounds=rounds, eta=eta, steps=most)
            if steps := _steps_needed(scenario, trial, period, goal):
                best = Choice(method, rounds, eta, steps)
            if best:
                break
    if best is None:
        raise InputError("no trial run reached the optimum; widen --v-min and --v-max")
    return best


def _curvature(period: Period, u: Vector) -> float:
    """J's, near u: only the buses that are out of the band there count."""
    pressed = period.excess(u) != 0
    return (
        replace(period, sensitivity=period.sensitivity[pressed]) if pressed.any() else period
    ).lipschitz()


def _candidates(scenario: Scenario, settings: Settings) -> Iterator[tuple[str, int]]:
    diameter = scenario.graph.diameter
    for rounds in dict.fromkeys(math.ceil(diameter / share) for share in (1, 4)):
        yield "flood", rounds
    # Chebyshev's iteration, restarted after fewer rounds than this, gains little.
    yield "chebyshev", math.ceil(math.sqrt(settings.spectrum_high / settings.spectrum_low) / 4)


def _steps_needed(
    scenario: Scenario, settings: Settings, period: Period, goal: Vector
) -> int | None:
    objective = period.objective(goal) * (1 + GAP)
    violation = period.violation(goal) + _EXCESS_PU
    group = Group(scenario, settings, scenario.topology, range(len(scenario.ids)))
    arrival = 0
    for step in range(settings.steps or 0):
        group.begin(step)
        for _ in range(settings.rounds):
            group.advance()
        u = group.finish()[0].next_blocks
        if period.objective(u) > objective or period.violation(u) > violation:
            arrival = step + 1
        elif step + 1 >= arrival + max(arrival // 2, _STAY_STEPS):
            return step + 1
    return None
