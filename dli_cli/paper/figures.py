"""The paper's figures, drawn from our runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dli.certificate.plan import plan
from dli.charts import Chart, PageSection, PageTable, colour, figure, line, write_page
from dli.numerics.arrays import Matrix
from dli.record.run import Run
from dli.scenario import Scenario
from dli.schedules.barrier.kernel import Group
from dli_cli.paper.experiments import Experiment
from dli_cli.paper.maps import feeder_map, graph_map
from dli_cli.paper.published import Comparison, Published

_TIGHTNESS_ROUNDS = 60


def draw(
    path: Path,
    published: Published,
    experiments: Mapping[str, Experiment],
    comparisons: Sequence[Comparison],
) -> None:
    a, b = experiments["A"], experiments["B"]
    maps = {"feeder": feeder_map(b.scenario), "graph": graph_map(b.scenario)}
    matched = sum(comparison.matches for comparison in comparisons)
    credit = (
        f"The experiments of “{published.title}”, by {published.authors}. {matched} of its "
        f"{len(comparisons)} numbers agree with ours to the digits printed."
    )
    rows = [(c.experiment, c.figure, c.published, c.shown, c.matches) for c in comparisons]
    table = PageTable(("experiment", "figure", "published", "ours", "agrees"), rows)
    sections = [
        PageSection("The network", credit, figures=maps),
        PageSection("A: binary demand", figures=_demand(a, experiments["A_mixing"].scenario)),
        PageSection("B: voltage regulation", figures=_voltage(b, experiments["B_mixing"].run)),
        PageSection(
            "B: contraction and finite length", figures=_theory(experiments["B_15_rounds"])
        ),
        PageSection("C: a map with no potential", figures=_saddle(experiments["C"])),
        PageSection("The published numbers", tables=[table]),
    ]
    write_page(path, "The paper's experiments", sections)


def _replicas_by_round(scenario: Scenario, first: Matrix, rounds: int) -> Matrix:
    """Every replica after each round of the first step, which no run's record holds."""
    scenario = replace(scenario, first_replicas=first)
    group = Group(scenario, plan(scenario).settings, scenario.topology, range(len(first)))
    group.begin(0)
    history = [first]
    for _ in range(rounds):
        group.advance()
        history.append(group.method.replicas.copy())
    return np.array(history)


def _decisions(trajectory: Matrix | None, ids: Sequence[str], title: str, note: str = "") -> Chart:
    assert trajectory is not None
    steps = np.arange(len(trajectory))
    # Dashes keep equal trajectories visible.
    dashes = ("solid", "dash", "dot", "dashdot")
    lines = [
        line(steps, values, name, colour(agent), dashes[agent % len(dashes)])
        for agent, (name, values) in enumerate(zip(ids, trajectory.T, strict=True))
    ]
    return figure(lines, title, "step", "decision", note=note)


def _compared(ours: Sequence[object], mixing: Sequence[object], title: str, y: str) -> Chart:
    series = [np.array(values, float) for values in (ours, mixing)]
    lines = [
        line(np.arange(len(values)), values, name, colour(number))
        for number, (name, values) in enumerate(zip(("D+LI", "mixing"), series, strict=True))
    ]
    # A logarithmic scale has no place for zero.
    return figure(lines, title, "step", y, log_y=all(values.all() for values in series))


def _outcomes(scenario: Scenario, ours: Matrix | None, mixing: Matrix | None) -> list[Chart]:
    assert ours is not None
    assert mixing is not None
    measures = (
        (scenario.problem.objective, "Objective", "J"),
        (scenario.problem.violation, "Largest violation", "violation"),
    )
    return [
        _compared([of(u, 0) for u in ours], [of(u, 0) for u in mixing], title, y)
        for of, title, y in measures
    ]


def _demand(experiment: Experiment, mixing: Scenario) -> dict[str, Chart]:
    run = experiment.run
    assert mixing.first_replicas is not None
    history = _replicas_by_round(mixing, mixing.first_replicas, run.summary["steps"])
    averaged = history.diagonal(axis1=1, axis2=2)
    objective, violation = _outcomes(experiment.scenario, run.trajectory, averaged)
    return {
        "a-mixing": _decisions(averaged, run.ids, "Mixing", "Every unit ends at one fraction."),
        "a-dli": _decisions(run.trajectory, run.ids, "D+LI", "The cheapest units switch on."),
        "a-objective": objective,
        "a-violation": violation,
    }


def _voltage(experiment: Experiment, mixing: Run) -> dict[str, Chart]:
    run = experiment.run
    objective, violation = _outcomes(experiment.scenario, run.trajectory, mixing.trajectory)
    alone = "Each inverter acts as if the others did nothing."
    return {
        "b-mixing": _decisions(mixing.trajectory, run.ids, "Mixing", alone),
        "b-dli": _decisions(run.trajectory, run.ids, "D+LI", "The inverters share the effort."),
        "b-objective": objective,
        "b-violation": violation,
    }


def _tightness(experiment: Experiment) -> Chart:
    scenario, figures = experiment.scenario, experiment.run.plan
    owner = scenario.graph.index[figures["sigma_owner"]]
    operator = np.eye(len(scenario.ids)) - figures["alpha"] * scenario.graph.laplacian()
    operator[owner, owner] -= 1
    values, modes = np.linalg.eigh(operator)
    target = scenario.problem.start
    first = np.tile(target, (len(scenario.ids), 1))
    first[:, scenario.partition.blocks[owner].start] += modes[:, np.abs(values).argmax()]
    history = _replicas_by_round(scenario, first, _TIGHTNESS_ROUNDS)
    errors, rounds = np.linalg.norm(history - target, axis=(1, 2)), np.arange(len(history))
    measured = line(rounds[::3], errors[::3] / errors[0], "measured", colour(0))
    bound = line(rounds, figures["sigma"] ** rounds, "σ<sup>T</sup>", colour(1))
    traces = [bound, measured | {"mode": "markers"}]
    note = "From the dominant mode, the error attains its bound."
    return figure(
        traces, "Contraction", "rounds T", "share of the error left", log_y=True, note=note
    )


def _theory(experiment: Experiment) -> dict[str, Chart]:
    steps = experiment.run.steps
    note = f"With {experiment.run.plan['rounds']} rounds per step, both KL margins are positive."
    length = line(steps["step"] + 1, steps["path_length"], "path length", colour(0))
    moves = line(steps["step"], np.hypot(steps["delta_u"], steps["delta_s"]), "move", colour(0))
    return {
        "b-tightness": _tightness(experiment),
        "b-length": figure([length], "Length of the path", "steps", "Σ ‖Δξ‖", note=note),
        "b-moves": figure(
            [moves], "Step lengths of decisions and replicas", "step", "‖Δξ‖", log_y=True
        ),
    }


def _saddle(experiment: Experiment) -> dict[str, Chart]:
    # The first step has no error, which a logarithmic scale can't show.
    steps = {name: column[1:] for name, column in experiment.run.steps.items()}
    at = steps["step"]
    horizon = np.full(len(at), experiment.finite_horizon_bound)
    errors = [
        line(at, steps["error"], "error", colour(0)),
        line(at, steps["error_bound"], "running bound", colour(2), "dot"),
        line(at, horizon, "finite-horizon bound", colour(1), "dash"),
    ]
    violation = [line(at, steps["violation"], "violation", colour(0))]
    return {
        "c-error": figure(errors, "Error and its bounds", "step", "‖e‖₂", log_y=True),
        "c-violation": figure(violation, "Largest violation", "step", "p.u.", log_y=True),
    }
