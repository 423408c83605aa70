"""The paper's runs, and our value for each figure that it prints."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dli.errors import RunError
from dli.problems.saddle import Saddle
from dli.problems.voltage import Voltage
from dli.record.run import Run, load_run
from dli.scenario import Scenario
from dli_cli import signals
from dli_cli.commands.options import load_scenario
from dli_cli.paper.published import Recipe, Value


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    run: Run

    @property
    def finite_horizon_bound(self) -> float:
        """The tracking bound at the largest move that the run made."""
        per_move = self.run.plan["tracking"]["error_per_move"]
        return float(per_move * self.run.steps["delta_u"].max())


def conduct(recipe: Recipe, folder: Path, simulate: bool, workers: int | None) -> Experiment:
    scenario = load_scenario(recipe.scenario, recipe.assignments)
    if simulate:
        from dli import simulator

        simulator.simulate(scenario, out=folder)
    else:
        from dli_cli.launch.cluster import run_cluster

        run_cluster(recipe.scenario, recipe.assignments, out=folder, workers=workers, quiet=True)
        signals.interrupt()
    run = load_run(folder)
    if run.status == "interrupted":
        raise KeyboardInterrupt
    if run.status != "completed":
        raise RunError(f"run {folder.name} {run.status}: {run.summary['reason']}")
    return Experiment(scenario, run)


def measure(experiments: Mapping[str, Experiment]) -> dict[str, dict[str, Value]]:
    """Under the names that paper-published.json uses."""
    a, b, c = (experiments[name] for name in "ABC")
    return {
        "network": a.run.plan,
        "A": _any_run(a) | _demand(a, experiments["A_mixing"]),
        "B": _any_run(b) | _voltage(b, experiments["B_mixing"].run),
        "B_15_rounds": _descent(experiments["B_15_rounds"].run),
        "C": _any_run(c) | _saddle(c),
    }


def _any_run(experiment: Experiment) -> dict[str, Any]:
    run = experiment.run
    return {
        **{name: run.summary[name] for name in ("steps", "u", "objective", "violation")},
        **{name: run.plan[name] for name in ("rounds", "eta", "gain")},
        "lipschitz": run.plan["constants"]["block_lipschitz"],
        "delta_u_max": float(run.steps["delta_u"].max()),
        "finite_horizon_bound": experiment.finite_horizon_bound,
    }


def _demand(experiment: Experiment, mixing: Experiment) -> dict[str, Any]:
    assert mixing.run.replicas is not None
    # The baseline's state is what each agent holds in its own coordinate.
    state = mixing.run.replicas.diagonal()
    return {
        "limsup_bound": experiment.run.plan["tracking"]["limit"],
        "mixing_value": float(state[np.abs(state - state.mean()).argmax()]),
        "mixing_violation": mixing.scenario.problem.violation(state, 0),
    }


def _voltage(experiment: Experiment, mixing: Run) -> dict[str, Any]:
    run, problem = experiment.run, experiment.scenario.problem
    assert isinstance(problem, Voltage)
    return {
        "norm_X": float(np.linalg.norm(problem.model.sensitivity, 2)),
        "tracking_gain_ratio": run.plan["gain_ratio"],
        "error_max_from_step_40": float(run.steps["error"][40:].max()),
        "mixing_objective": mixing.summary["objective"],
        "mixing_violation": mixing.summary["violation"],
    }


def _descent(run: Run) -> dict[str, Any]:
    return {
        **run.plan["descent"],
        "contraction": run.plan["contraction"],
        "path_length": run.summary["path_length"],
        "last_move": float(np.hypot(run.steps["delta_u"][-1], run.steps["delta_s"][-1])),
    }


def _saddle(experiment: Experiment) -> dict[str, Any]:
    run, problem = experiment.run, experiment.scenario.problem
    assert isinstance(problem, Saddle)
    assert run.trajectory is not None
    return {
        "sizes": run.description["sizes"],
        "error_max": run.summary["error_max"],
        "control_cost": run.summary["objective"],
        "multiplier_max": float(run.trajectory[:, problem.order >= len(run.ids)].max()),
    }
