"""The values of a plan: contraction, gain, margins, bounds and costs."""

from dataclasses import dataclass
from functools import cached_property

from dli.certificate.delays import theory_of
from dli.certificate.descent import Descent, l2_gain
from dli.certificate.loop import Loop
from dli.certificate.tracking import Tracking, tracking
from dli.forecast.cost import Cost, asynchronous_cost, cost, routed_cost
from dli.graphs.spectrum import Spectrum
from dli.methods import METHODS, Method
from dli.methods.base import fewest_rounds
from dli.problems import Constants
from dli.scenario import Scenario
from dli.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What theory says about a scenario. A value that does not apply, or is unknown, is None.

    docs/guarantees.md explains each value.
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
    def spectrum_exact(self) -> bool:
        """Otherwise σ, the contraction and the rounds needed are upper bounds."""
        return self.spectrum.exact

    @property
    def method(self) -> str:
        return self.settings.method

    @property
    def reach(self) -> int | None:
        return self.settings.reach

    @cached_property
    def theory(self) -> type[Method]:
        """The method's class, which knows what a step does."""
        return theory_of(self.scenario)

    @property
    def rounds(self) -> int:
        return self.settings.rounds

    @property
    def steps(self) -> int | None:
        return self.settings.steps

    @property
    def eta(self) -> float | None:
        return self.settings.eta if self.scenario.solver.traits.uses_eta else None

    @property
    def contraction(self) -> float:
        return self.theory.contraction(self.spectrum, self.rounds)

    @property
    def lag_steps(self) -> int | None:
        """Under `flood`, how many steps old a block in a replica can be."""
        return self.theory.lag_steps(self.scenario.graph, self.rounds)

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
        directed = self.scenario.graph.arcs is not None
        return {
            name: None
            if directed and m.needs_spectrum
            else m.rounds_to(self.spectrum, self.tolerance)
            for name, m in METHODS.items()
            if not m.adds
        }

    @cached_property
    def costs(self) -> dict[str, Cost]:
        """What `rounds_needed` costs, for each method that gets there."""
        if self.scenario.asynchronous:
            return {}
        return {
            name: cost(self.scenario, self.settings, METHODS[name], rounds)
            for name, rounds in self.rounds_needed.items()
            if rounds
        }

    @cached_property
    def step_cost(self) -> Cost:
        return self._cost_of(1)

    @cached_property
    def run_cost(self) -> Cost | None:
        return None if self.steps is None else self._cost_of(self.steps)

    def _cost_of(self, steps: int) -> Cost:
        if self.scenario.asynchronous:
            return asynchronous_cost(self.scenario, steps)
        if not self.scenario.solver.reads_blocks:
            return routed_cost(self.scenario, self.settings, steps)
        return cost(self.scenario, self.settings, self.theory, self.rounds, steps)
