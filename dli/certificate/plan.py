"""A scenario's settings worked out, with what they guarantee and cost."""

import os
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dli.certificate.descent import Descent, l2_gain
from dli.certificate.loop import Loop
from dli.certificate.tracking import Tracking, tracking
from dli.certificate.tuning import TOLERANCE, checked_spectrum, settle
from dli.errors import InputError
from dli.forecast.cost import Cost, cost
from dli.graphs.spectrum import Modes, Spectrum
from dli.methods import METHODS
from dli.methods.base import fewest_rounds
from dli.methods.flood import Flood
from dli.numerics.blas import one_thread
from dli.problems import Constants
from dli.scenario import Scenario, load
from dli.scenario.loading import blamed_on
from dli.settings import Settings

if TYPE_CHECKING:
    from dli.certificate.statements import Statement

FORMAT = 1
# The attributes that `to_dict` lists under their own names.
_FIGURES = (
    *("diameter", "lambda_max", "alpha", "alpha_limit", "sigma", "sigma_owner"),
    *("method", "rounds", "steps", "eta", "contraction", "lag_steps", "gain", "gain_ratio"),
    *("rounds_for_gain", "rounds_for_convergence", "l2_gain", "tolerance", "rounds_needed"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `dli.plan` returns. A figure that does not apply, or is not known, is None.

    docs/guarantees.md explains each figure.
    """

    scenario: Scenario
    settings: Settings
    spectrum: Spectrum
    constants: Constants
    # The method works for any α below this. None for `flood`, which has no α.
    alpha_limit: float | None
    # The contraction that `rounds_needed` and `costs` are for.
    tolerance: float
    loop: Loop | None

    @property
    def diameter(self) -> int:
        return self.scenario.graph.diameter

    @property
    def lambda_max(self) -> float:
        return self.spectrum.lambda_max

    @property
    def alpha(self) -> float:
        return self.spectrum.alpha

    @property
    def sigma(self) -> float:
        return self.spectrum.sigma

    @property
    def sigma_owner(self) -> str:
        return self.spectrum.sigma_owner

    @property
    def method(self) -> str:
        return self.settings.method

    @property
    def rounds(self) -> int:
        return self.settings.rounds

    @property
    def steps(self) -> int | None:
        return self.settings.steps

    @property
    def eta(self) -> float | None:
        return self.settings.eta if self.scenario.problem.uses_eta else None

    @property
    def contraction(self) -> float:
        return METHODS[self.method].contraction(self.spectrum, self.rounds)

    @property
    def lag_steps(self) -> int | None:
        """Under `flood`, how many steps old a block in a replica can be."""
        return Flood.lag_steps(self.diameter, self.rounds) if self.method == "flood" else None

    @property
    def gain(self) -> float | None:
        """q_T."""
        return self.loop.gain(self.rounds, self.settings.eta) if self.loop else None

    @property
    def gain_ratio(self) -> float | None:
        """√N η L_blk a/(1 − a), which is below 1 exactly when the gain is."""
        a = self.contraction
        return self.loop.feedback(self.settings.eta) * a / (1 - a) if self.loop and a < 1 else None

    @property
    def rounds_for_gain(self) -> int | None:
        """The fewest rounds that bring the gain below 1."""
        loop, eta = self.loop, self.settings.eta
        return fewest_rounds(lambda rounds: loop.gain(rounds, eta) < 1) if loop else None

    @property
    def rounds_for_convergence(self) -> int | None:
        """The fewest rounds for positive KL margins or, with no potential, the monotone bound."""
        return self.loop.rounds_to_converge(self.settings.eta) if self.loop else None

    @property
    def l2_gain(self) -> float | None:
        """Γ_e: the squared errors add up to at most this times the squared moves, start aside."""
        per_move = self.tracking.error_per_move
        nu = self.descent.nu if self.descent else self.scenario.spec.certificate.nu or 1.0
        return None if per_move is None else l2_gain(per_move, nu)

    @property
    def kappa_s(self) -> float | None:
        """The weight in the Lyapunov value Ψ, where the problem has a potential."""
        if self.descent:
            return self.descent.kappa_s
        return self.scenario.spec.certificate.kappa_s if self.constants.has_potential else None

    @cached_property
    def tracking(self) -> Tracking:
        return tracking(self.scenario, self.constants, self.settings, self.spectrum, self.loop)

    @cached_property
    def descent(self) -> Descent | None:
        return self.loop.descent(self.rounds, self.settings.eta) if self.loop else None

    @cached_property
    def rounds_needed(self) -> dict[str, int | None]:
        """For each method, the rounds that shrink any error by `tolerance`, if any number does."""
        return {name: m.rounds_to(self.spectrum, self.tolerance) for name, m in METHODS.items()}

    @cached_property
    def costs(self) -> dict[str, Cost]:
        """What `rounds_needed` costs, for each method that gets there."""
        return {
            name: cost(self.scenario, self.settings, name, rounds)
            for name, rounds in self.rounds_needed.items()
            if rounds
        }

    @cached_property
    def step_cost(self) -> Cost:
        return cost(self.scenario, self.settings, self.method, self.rounds)

    @cached_property
    def run_cost(self) -> Cost | None:
        if self.steps is None:
            return None
        return cost(self.scenario, self.settings, self.method, self.rounds, self.steps)

    @cached_property
    def statements(self) -> "list[Statement]":
        """What is guaranteed and what is not, in plain words."""
        from dli.certificate.statements import statements

        return statements(self)

    def to_dict(self) -> dict[str, Any]:
        """What `dli plan --json` prints, and a run keeps as plan.json."""
        graph = self.scenario.graph
        return {
            "format": FORMAT,
            "name": self.scenario.name,
            "agents": len(graph),
            "edges": len(graph.edges),
            "max_degree": max(map(len, graph.neighbours)),
            "dimension": self.scenario.dimension,
            **{name: getattr(self, name) for name in _FIGURES},
            "constants": asdict(self.constants),
            "tracking": asdict(self.tracking),
            "descent": self.descent and asdict(self.descent),
            "costs": {name: asdict(each) for name, each in self.costs.items()},
            "step_cost": asdict(self.step_cost),
            "run_cost": self.run_cost and asdict(self.run_cost),
            "statements": [asdict(statement) for statement in self.statements],
        }

    def __repr__(self) -> str:
        return (
            f"<Plan {self.scenario.name!r}: {self.method}, {self.rounds:,} rounds a step, "
            f"contraction {self.contraction:.4g}>"
        )


def plan(scenario: Scenario | str | os.PathLike[str], tolerance: float = TOLERANCE) -> Plan:
    """What the theory guarantees for a scenario, and what it will cost. Raises `InputError`.

    `tolerance` is the contraction at which the methods are compared. It changes no setting.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"should be between 0 and 1, as 1e-6 is, not {tolerance}", key="tolerance")
    scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
    with blamed_on(scenario.path), one_thread():
        method, modes = METHODS[scenario.spec.assembly.method], Modes(scenario.graph)
        alpha_limit = method.alpha_limit(modes)
        spectrum = checked_spectrum(scenario, modes, alpha_limit)
        constants = scenario.problem.constants()
        loop = Loop.of(scenario, constants, method, spectrum)
        settings = settle(scenario, constants, spectrum, loop)
        return Plan(scenario, settings, spectrum, constants, alpha_limit, tolerance, loop)
