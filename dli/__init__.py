"""Distributed vector assembly (D+LI): every agent gets the whole vector from its neighbours alone.

The names listed here are the library's public interface. Each is imported on first use, so that
an agent's process loads only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dli import charts as charts
    from dli import devices as devices
    from dli import sets as sets
    from dli.certificate.plan import Plan as Plan
    from dli.certificate.plan import plan as plan
    from dli.errors import InputError as InputError
    from dli.errors import RunError as RunError
    from dli.plants.plant import plant as plant
    from dli.problems.costs import penalised as penalised
    from dli.problems.definition import Definition as Definition
    from dli.problems.definition import problem as problem
    from dli.problems.game import game as game
    from dli.problems.sharing import consensus as consensus
    from dli.problems.sharing import coupled as coupled
    from dli.problems.split import split as split
    from dli.processes import Sweep as Sweep
    from dli.processes import run as run
    from dli.processes import sweep as sweep
    from dli.record.run import Run as Run
    from dli.record.run import load_run as load_run
    from dli.scenario import Scenario as Scenario
    from dli.scenario import load as load
    from dli.scenario.from_python import build as build
    from dli.simulator import simulate as simulate

__version__ = "0.1.0"

_HOMES = {
    "Definition": "dli.problems.definition",
    "InputError": "dli.errors",
    "Plan": "dli.certificate.plan",
    "Run": "dli.record.run",
    "RunError": "dli.errors",
    "Scenario": "dli.scenario",
    "Sweep": "dli.processes",
    "build": "dli.scenario.from_python",
    "consensus": "dli.problems.sharing",
    "coupled": "dli.problems.sharing",
    "game": "dli.problems.game",
    "load": "dli.scenario",
    "load_run": "dli.record.run",
    "penalised": "dli.problems.costs",
    "plan": "dli.certificate.plan",
    "plant": "dli.plants.plant",
    "problem": "dli.problems.definition",
    "run": "dli.processes",
    "simulate": "dli.simulator",
    "split": "dli.problems.split",
    "sweep": "dli.processes",
}
__all__ = [*_HOMES, "charts", "devices", "sets"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("charts", "devices", "sets"):
            return import_module(f"dli.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'dli' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
