"""`dli grid check`: a run's decisions in the AC power flow, and against the central optimum."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dli.errors import InputError
from dli.grid.central import optimum, relative_gap
from dli.grid.flow import Grid, powers_of
from dli.grid.formats import quietly, read_grid
from dli.inputs import read_array
from dli.numerics.arrays import Matrix, Vector
from dli.numerics.blas import one_thread
from dli.problems.inverters import Inverters, Period
from dli.record import files
from dli.record.run import Run, load_run
from dli.scenario import Scenario, load
from dli.scenario.graphs import build_feeder
from dli.scenario.loading import blamed_on
from dli.scenario.saving import FILE

VOLTAGES = "voltages.csv"


@dataclass(frozen=True)
class Check:
    """Voltages are extremes over the periods, in p.u. Powers and objectives are means."""

    periods: int
    v_min: float
    v_max: float
    v_min_before: float
    v_max_before: float
    v_min_after: float
    v_max_after: float
    available_mw: float
    curtailed_mw: float
    # Σ |ΔQ|
    reactive_mvar: float
    objective: float
    objective_central: float
    optimality_gap: float | None


def check_run(folder: Path) -> Check:
    """Also writes `VOLTAGES` into the folder, for the period that was furthest out of the band."""
    run = load_run(folder)
    if run.description["problem"] != "inverters":
        raise InputError(
            f"is a run of `kind: {run.description['problem']}`, which has no grid; run a "
            "scenario from `dli grid import`",
            file=folder,
        )
    scenario = load(folder / FILE)
    problem = scenario.problem
    assert isinstance(problem, Inverters)
    with quietly(), one_thread(), blamed_on(folder):
        decisions = _decisions(run, problem)
        grid, buses = _grid_of(scenario, len(problem.periods))
        before = np.array([grid.voltages(at) for at in decisions])
        after = np.array([grid.voltages(at, u) for at, u in decisions.items()])
        periods = [problem.periods[at] for at in decisions]
        check = _judged(periods, np.array(list(decisions.values())), before, after)
    worst = np.maximum(before - check.v_max, check.v_min - before).max(axis=1).argmax()
    columns = zip(buses, before[worst].tolist(), after[worst].tolist(), strict=True)
    rows = ((*row, check.v_min, check.v_max) for row in columns)
    try:
        header = ("bus", "before", "after", "v_min", "v_max")
        files.replace(folder / VOLTAGES, files.to_csv(header, rows))
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", file=folder / VOLTAGES) from None
    return check


def _decisions(run: Run, problem: Inverters) -> dict[int, Vector]:
    """The last vector recorded in each period that the run reached."""
    if run.u is None:
        raise InputError("holds no decisions; let the run finish, with runtime.telemetry: full")
    points: list[tuple[int, Vector]] = []
    if run.trajectory is not None and run.trajectory_steps is not None:
        points += zip(run.trajectory_steps.tolist(), run.trajectory, strict=True)
    points.append((run.summary["steps"], run.u))
    return {(done - 1) // problem.hold % len(problem.periods): u for done, u in points if done}


def _grid_of(scenario: Scenario, periods: int) -> tuple[Grid, list[int]]:
    paths, feeder = scenario.sources.files, scenario.spec.feeder
    for key in ("problem.grid", "problem.profile")[: 1 + (periods > 1)]:
        if key not in paths:
            raise InputError("is missing; `dli grid import` writes a scenario with it", key=key)
    assert feeder
    names = build_feeder(feeder, scenario.agents, scenario.sources).network.ids
    if not all(name.isdecimal() for name in names):
        raise InputError("should name the buses by their pandapower index", key="feeder.lines")
    net, buses = read_grid(str(paths["problem.grid"])), list(map(int, names))
    steady = powers_of(net)[np.newaxis]
    powers = read_array(paths["problem.profile"]) if "problem.profile" in paths else steady
    if powers.shape != (periods, steady.size):
        raise InputError(
            "does not fit the grid and the baseline; import again", key="problem.profile"
        )
    return Grid(net, scenario.ids, buses, powers), buses


def _judged(periods: list[Period], decisions: Matrix, before: Matrix, after: Matrix) -> Check:
    objective = float(np.mean(list(map(Period.objective, periods, decisions))))
    central = float(np.mean([period.objective(optimum(period)) for period in periods]))
    return Check(
        periods=len(periods),
        v_min=periods[0].v_min,
        v_max=periods[0].v_max,
        v_min_before=float(before.min()),
        v_max_before=float(before.max()),
        v_min_after=float(after.min()),
        v_max_after=float(after.max()),
        available_mw=float(np.mean([period.available.sum() for period in periods])),
        curtailed_mw=float(np.abs(decisions[:, 0::2]).sum(axis=1).mean()),
        reactive_mvar=float(np.abs(decisions[:, 1::2]).sum(axis=1).mean()),
        objective=objective,
        objective_central=central,
        optimality_gap=relative_gap(objective, central),
    )
