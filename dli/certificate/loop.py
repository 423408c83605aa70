"""The loop of assembly and projected steps: its gain, and the step sizes at which it converges.

docs/guarantees.md derives the two conditions that are not the paper's.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from dli.certificate.descent import Descent, Search
from dli.graphs.spectrum import Spectrum
from dli.methods import Method
from dli.methods.base import fewest_rounds
from dli.problems import Constants
from dli.scenario import Scenario
from dli.scenario.spec import CertificateSpec

# The paper's KL theorem; strong monotonicity; descent summed over all steps.
Argument: TypeAlias = Literal["kl", "monotone", "summed"]


@dataclass(frozen=True)
class Loop:
    method: type[Method]
    spectrum: Spectrum
    block_lipschitz: float
    lipschitz: float
    # Zero unless g is strongly monotone.
    monotonicity: float
    has_potential: bool
    given: CertificateSpec

    @classmethod
    def of(
        cls, scenario: Scenario, constants: Constants, method: type[Method], spectrum: Spectrum
    ) -> "Loop | None":
        """None unless the update is a projected step on convex sets, with a known constant."""
        block, whole = constants.block_lipschitz, constants.lipschitz
        block = whole if block is None else block
        if block is None or not scenario.problem.convex:
            return None
        whole = math.sqrt(len(spectrum.graph)) * block if whole is None else whole
        if not math.isfinite(block + whole):
            return None
        monotonicity = max(constants.monotonicity or 0.0, 0.0)
        given = scenario.spec.certificate
        return cls(method, spectrum, block, whole, monotonicity, constants.has_potential, given)

    def feedback(self, eta: float) -> float:
        """√N η L_blk: how much of one step's error the update passes on to the next."""
        return math.sqrt(len(self.spectrum.graph)) * eta * self.block_lipschitz

    def gain(self, rounds: int, eta: float) -> float:
        """q_T."""
        return self._contraction(rounds) * (1 + self.feedback(eta))

    def eta_limits(self, rounds: int) -> dict[Argument, float]:
        """For each argument that applies, strongest first, the η below which it holds."""
        perturbation = self._perturbation_gain(rounds)
        limits: dict[Argument, float] = {}
        if not math.isfinite(perturbation):
            return limits
        if self.has_potential and (a := self._contraction(rounds)) < 1:
            limits["kl"] = _inverse(self.lipschitz / 2 + self._search.least_c_u_loss(a))
        if self.monotonicity:
            slowness = _inverse(self.lipschitz + perturbation)
            limits["monotone"] = 2 * self.monotonicity * slowness * slowness
        if self.has_potential:
            limits["summed"] = _inverse(self.lipschitz / 2 + perturbation)
        return limits

    def argument(self, rounds: int, eta: float) -> Argument | None:
        """The strongest argument for convergence that holds."""
        return next((name for name, limit in self.eta_limits(rounds).items() if eta < limit), None)

    def rounds_to_converge(self, eta: float) -> int | None:
        """The fewest rounds for the strongest argument that this kind of problem has."""
        wanted: Argument = "kl" if self.has_potential else "monotone"
        return fewest_rounds(lambda rounds: eta < self.eta_limits(rounds).get(wanted, 0))

    def safe_eta(self, rounds: int) -> float:
        """Half the limit of the strongest argument; with none, a step that keeps q_T below 1."""
        if not self.lipschitz:
            return 1.0
        limits = self.eta_limits(rounds)
        if self.has_potential:
            # Where g is a gradient, the monotone limit is needlessly small.
            limits.pop("monotone", None)
        perturbation = self._perturbation_gain(rounds)
        uncertified = _inverse(
            self.lipschitz + (perturbation if math.isfinite(perturbation) else 0)
        )
        return next(filter(None, limits.values()), uncertified) / 2

    def descent(self, rounds: int, eta: float) -> Descent | None:
        a = self._contraction(rounds)
        if not self.has_potential or a >= 1:
            return None
        descent = self._search.descent(a, eta)
        least = fewest_rounds(
            lambda rounds: (
                self._contraction(rounds) < 1
                and descent.absorbs(self.method.error_per_move(self.spectrum, rounds))
            )
        )
        return replace(descent, T_min_abs=least)

    @property
    def _search(self) -> Search:
        return Search(len(self.spectrum.graph), self.block_lipschitz, self.lipschitz, self.given)

    def _contraction(self, rounds: int) -> float:
        return self.method.contraction(self.spectrum, rounds)

    def _perturbation_gain(self, rounds: int) -> float:
        """How far the maps at the replicas are from g(u), for each unit that u moves."""
        per_move = self.method.error_per_move(self.spectrum, rounds)
        return self.block_lipschitz * per_move if math.isfinite(per_move) else math.inf


def _inverse(value: float) -> float:
    return 1 / value if value else math.inf
