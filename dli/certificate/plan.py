"""A scenario's settings worked out, with what they guarantee and cost."""

from dataclasses import dataclass
from typing import Any

from dli.blas import one_thread
from dli.certificate.tuning import settle
from dli.scenario import Scenario
from dli.scenario.loading import blamed_on
from dli.settings import Settings
from dli.spectrum import Spectrum


@dataclass(frozen=True)
class Plan:
    settings: Settings
    spectrum: Spectrum
    # The weight in the Lyapunov value Ψ, where the problem has a potential.
    kappa_s: float | None

    def to_dict(self) -> dict[str, Any]:
        spectrum = self.spectrum
        return {"lambda_max": spectrum.lambda_max, "alpha": spectrum.alpha, "sigma": spectrum.sigma}


def plan(scenario: Scenario) -> Plan:
    with blamed_on(scenario.path), one_thread():
        settings, spectrum = settle(scenario)
        return Plan(settings, spectrum, scenario.spec.certificate.kappa_s)
