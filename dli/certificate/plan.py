"""A scenario's settings worked out, with what they guarantee and cost."""

import os
from dataclasses import asdict
from functools import cached_property
from typing import Any

from dli.certificate.analysis import Analysis
from dli.certificate.delays import theory_of
from dli.certificate.loop import Loop
from dli.certificate.statements import Statement, statements
from dli.certificate.tuning import TOLERANCE, checked_spectrum, settle, spectra, usable_constants
from dli.errors import InputError, blamed_on
from dli.graphs.spectrum import Modes
from dli.numerics.blas import one_thread
from dli.scenario import Scenario, load

FORMAT = 1
# The attributes that `to_dict` lists under their own names.
_VALUES = (
    *("diameter", "lambda_max", "alpha", "alpha_limit", "sigma", "sigma_owner"),
    "spectrum_exact",
    *("method", "reach", "rounds", "steps", "eta", "contraction", "lag_steps"),
    *("gain", "gain_ratio"),
    *("rounds_for_gain", "rounds_for_convergence", "l2_gain", "tolerance", "rounds_needed"),
)


class Plan(Analysis):
    """What `dli.plan` returns: a scenario's values, and what they guarantee in words.

    The values are attributes, such as `rounds`, `eta`, `sigma` and `gain`. One that does not
    apply, or is not known, is None. docs/guarantees.md explains each.
    """

    @cached_property
    def statements(self) -> list[Statement]:
        """What is guaranteed and what is not, in plain words."""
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
            **{name: getattr(self, name) for name in _VALUES},
            "constants": asdict(self.constants),
            "tracking": asdict(self.tracking),
            "descent": self.descent and asdict(self.descent),
            "costs": {name: asdict(each) for name, each in self.costs.items()},
            "step_cost": asdict(self.step_cost),
            "run_cost": self.run_cost and asdict(self.run_cost),
            "statements": [
                {"topic": s.topic, "certified": s.certified, "text": s.text}
                for s in self.statements
            ],
        }

    def __repr__(self) -> str:
        return (
            f"<Plan {self.scenario.name!r}: {self.method}, {self.rounds:,} rounds per step, "
            f"contraction {self.contraction:.4g}>"
        )


def plan(scenario: Scenario | str | os.PathLike[str], tolerance: float = TOLERANCE) -> Plan:
    """What the theory guarantees for a scenario, and what it will cost. Raises `InputError`.

    `tolerance` is the contraction at which the methods are compared. It changes no setting.

    >>> dli.plan("paper-b.yaml").rounds_needed
    """
    if not 0 < tolerance < 1:
        raise InputError(f"should be between 0 and 1, as 1e-6 is, not {tolerance}", key="tolerance")
    return work_out(scenario if isinstance(scenario, Scenario) else load(scenario), tolerance)


def work_out(scenario: Scenario, tolerance: float = TOLERANCE, dense: bool = False) -> Plan:
    """With `dense`, the spectrum is exact at any size, as a run that began with it needs."""
    with blamed_on(scenario.path), one_thread():
        assembly = scenario.spec.assembly
        method = theory_of(scenario)
        alpha = None if assembly.alpha == "auto" else assembly.alpha
        modes = Modes(scenario.graph) if dense else spectra(scenario.graph, method, alpha)
        alpha_limit = method.alpha_limit(modes)
        spectrum = checked_spectrum(scenario, modes, alpha_limit)
        constants = usable_constants(scenario)
        loop = Loop.of(scenario, constants, method, spectrum)
        settings = settle(scenario, constants, spectrum, loop)
        return Plan(scenario, settings, spectrum, constants, alpha_limit, tolerance, loop)
