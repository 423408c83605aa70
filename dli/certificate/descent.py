"""The paper's descent results for potential problems, and the search for their parameters.

For contraction a, the two Kurdyka–Łojasiewicz (KL) margins are positive exactly when

    c̃_u > 0:   c_u_loss = 1/(2ε) + κ_s N (1 + 1/τ)/2  <  1/η − L_g/2 = c_u_budget,
    c_s⁺ > 0:   c_s_loss = ε L_blk²/κ_s + τ            <  (1 − a)³/((1 + a) a²) = c_s_budget.

For a given c_s_loss, the parameters with the least c_u_loss have a closed form, whichever of them
the scenario fixes. That leaves a search in one variable.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dli.graphs.spectrum import bisect
from dli.scenario.spec import CertificateSpec

# Exact replicas leave an infinite c_s_budget, and a c_s_loss past this one gains nothing.
_LARGEST_C_S_LOSS = 1e24
# Below the c_s_budget that any contraction under 1 leaves.
_LEAST_C_S_LOSS = 1e-60
# Once c_u_loss is this share of its budget, a larger c_s_loss only makes the parameters extreme.
_SMALL_SHARE = 0.01


class Parameters(NamedTuple):
    epsilon: float
    tau: float
    kappa_s: float


@dataclass(frozen=True)
class Descent:
    """The constants of the paper's Theorem 3 and its corollaries, under the paper's names."""

    epsilon: float
    tau: float
    kappa_s: float
    nu: float
    C_u: float
    C_e: float
    C_e_tilde: float
    c_u_tilde: float
    c_s: float
    c_s_plus: float
    Gamma_e: float
    absorption_margin: float
    # The fewest rounds for summed absorption with these parameters.
    T_min_abs: int | None = None

    @property
    def holds(self) -> bool:
        return self.c_u_tilde > 0 and self.c_s_plus > 0

    def absorbs(self, error_per_move: float) -> bool:
        return self.C_e_tilde * l2_gain(error_per_move, self.nu) < self.c_u_tilde


def l2_gain(error_per_move: float, nu: float) -> float:
    """Γ_e(T, ν)."""
    return (1 + 1 / nu) * error_per_move * error_per_move


@dataclass(frozen=True)
class Search:
    agents: int
    block_lipschitz: float
    lipschitz: float
    given: CertificateSpec

    def least_c_u_loss(self, a: float) -> float:
        """Both margins can be positive exactly when 1/η − L_g/2 exceeds this."""
        return self._c_u_loss(self._cheapest(min(_c_s_budget(a), _LARGEST_C_S_LOSS)))

    def descent(self, a: float, eta: float) -> Descent:
        """The constants for a < 1, at parameters that leave both margins the same share."""
        c_u_budget = 1 / eta - self.lipschitz / 2
        parameters = self._balanced(_c_s_budget(a), c_u_budget)
        epsilon, tau, kappa_s = parameters
        c_e = epsilon / 2 * self.block_lipschitz * self.block_lipschitz
        c_e_tilde = c_e + kappa_s * tau / 2
        c_u_tilde = c_u_budget - self._c_u_loss(parameters)
        c_s = kappa_s / 2 * (1 - a) / (1 + a)
        ratio = a / (1 - a)
        nu = self.given.nu or _nu(c_u_tilde, c_e_tilde * self.agents * ratio**2)
        gamma_e = l2_gain(math.sqrt(self.agents) * ratio, nu)
        return Descent(
            *parameters,
            nu=nu,
            C_u=1 / (2 * epsilon),
            C_e=c_e,
            C_e_tilde=c_e_tilde,
            c_u_tilde=c_u_tilde,
            c_s=c_s,
            c_s_plus=c_s - c_e_tilde * ratio**2,
            Gamma_e=gamma_e,
            absorption_margin=c_u_tilde - c_e_tilde * gamma_e,
        )

    def _balanced(self, c_s_budget: float, c_u_budget: float) -> Parameters:
        def ample(c_s_loss: float) -> bool:
            share = max(c_s_loss / c_s_budget, _SMALL_SHARE)
            c_u_loss = self._c_u_loss(self._cheapest(c_s_loss))
            return (
                c_u_loss <= share * c_u_budget
                if c_u_budget > 0
                else c_u_loss < math.inf and share > 0.5
            )

        # The bisection is over the logarithm, shifted to be positive.
        span = math.log(_LARGEST_C_S_LOSS / _LEAST_C_S_LOSS)
        exponent = bisect(lambda x: ample(math.exp(x) * _LEAST_C_S_LOSS), 1.0, span)[1]
        given = self.given
        return self._cheapest(math.exp(exponent) * _LEAST_C_S_LOSS) or Parameters(
            given.epsilon or 1.0, given.tau or 1.0, given.kappa_s or 1.0
        )

    def _c_u_loss(self, parameters: Parameters | None) -> float:
        if parameters is None:
            return math.inf
        epsilon, tau, kappa_s = parameters
        return 1 / (2 * epsilon) + kappa_s / 2 * (1 + 1 / tau) * self.agents

    def _cheapest(self, c_s_loss: float) -> Parameters | None:
        """The parameters of least c_u_loss within this c_s_loss, if the given ones leave any."""
        # In units of L_blk, where c_s_loss is ε/κ_s + τ.
        unit = self.block_lipschitz or 1.0
        epsilon, kappa_s = (self.given.epsilon or 0) * unit, (self.given.kappa_s or 0) / unit
        if self.given.tau:
            tau = self.given.tau
        elif epsilon and kappa_s:
            tau = c_s_loss - epsilon / kappa_s
        elif kappa_s:
            tau = c_s_loss / (1 + 1 / (kappa_s * math.sqrt(self.agents)))
        else:
            tau = c_s_loss / (math.sqrt(1 + c_s_loss) + 1)
        ratio = epsilon / kappa_s if epsilon and kappa_s else c_s_loss - tau
        if tau <= 0 or ratio <= 0 or (self.given.tau and ratio > c_s_loss - tau):
            return None
        if not kappa_s:
            kappa_s = epsilon / ratio or 1 / math.sqrt(ratio * self.agents * (1 + 1 / tau))
        found = Parameters(
            self.given.epsilon or ratio * kappa_s / unit, tau, self.given.kappa_s or kappa_s * unit
        )
        return found if min(found) > 0 else None


def _c_s_budget(a: float) -> float:
    return (1 - a) ** 3 / ((1 + a) * a * a) if a > 1e-100 else math.inf


def _nu(c_u_tilde: float, absorbed: float) -> float:
    """The paper's ν = 1, unless only a larger one leaves a margin."""
    return 2 * absorbed / (c_u_tilde - absorbed) if absorbed < c_u_tilde <= 2 * absorbed else 1.0
