"""`dli grid check`: a run's decisions in the AC power flow, and against the central optimum."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dli.errors import InputError, blamed_on
from dli.grid.central import MARGIN_PU, optimum, relative_gap
from dli.grid.linear import Limits
from dli.grid.model import Grid, Reading, extremes
from dli.grid.opening import quietly, reopen
from dli.grid.outcome import overloads
from dli.inputs import read_array
from dli.numerics.arrays import Vector
from dli.numerics.blas import one_thread
from dli.problems.inverters.coupled import LimitedInverters
from dli.problems.inverters.penalty import PenalisedInverters
from dli.problems.inverters.spec import InvertersSpec
from dli.record import feeder_tables, files
from dli.record.run import Run, load_run
from dli.scenario import Scenario, load
from dli.scenario.saving import FILE


@dataclass(frozen=True)
class Check:
    """Voltages and loadings are extremes over the periods. Powers and objectives are means."""

    periods: int
    v_min: float
    v_max: float
    max_loading: float | None
    v_min_before: float
    v_max_before: float
    # In percent. None where nothing has a rating.
    loading_max_before: float | None
    v_min_after: float
    v_max_after: float
    loading_max_after: float | None
    available_mw: float
    curtailed_mw: float
    # Σ |ΔQ|
    reactive_mvar: float
    objective: float
    objective_central: float
    optimality_gap: float | None
    warnings: tuple[str, ...]


def check_run(folder: Path) -> Check:
    """Also writes `feeder_tables` into the folder, for the period furthest outside the limits."""
    run = load_run(folder)
    if run.description["problem"] != "inverters":
        raise InputError(
            f"is a run of `kind: {run.description['problem']}`, which has no grid; run a "
            "scenario from `dli grid import`",
            file=folder,
        )
    scenario = load(folder / FILE)
    problem, spec = scenario.problem, scenario.problem_spec
    assert isinstance(problem, LimitedInverters | PenalisedInverters)
    assert isinstance(spec, InvertersSpec)
    with quietly(), one_thread(), blamed_on(folder):
        wanted = Limits(spec.v_min, spec.v_max, spec.max_loading)
        decisions = _decisions(run, problem.hold, len(problem.periods))
        grid = _grid_of(scenario, len(problem.periods))
        flows = [(grid.solve(at), grid.solve(at, u)) for at, u in decisions.items()]
        periods = [problem.periods[at] for at in decisions]
        central = float(np.mean([period.objective(optimum(period)) for period in periods]))
    before, after = zip(*flows, strict=True)
    u = np.array(list(decisions.values()))
    objective = float(np.mean([p.objective(x) for p, x in zip(periods, u, strict=True)]))
    worst = int(np.argmax([wanted.excess(reading).max() for reading in before]))
    _write_tables(folder, grid, wanted, *flows[worst], periods[worst].uncontrolled, u[worst])
    return Check(
        len(periods),
        wanted.v_min,
        wanted.v_max,
        wanted.max_loading,
        *extremes(before),
        *extremes(after),
        available_mw=float(np.mean([period.available.sum() for period in periods])),
        curtailed_mw=float(np.abs(u[:, 0::2]).sum(axis=1).mean()),
        reactive_mvar=float(np.abs(u[:, 1::2]).sum(axis=1).mean()),
        objective=objective,
        objective_central=central,
        optimality_gap=relative_gap(objective, central),
        warnings=tuple(_warnings(grid, wanted, after)),
    )


def _decisions(run: Run, hold: int, periods: int) -> dict[int, Vector]:
    """The last vector recorded in each period that the run reached."""
    if run.u is None or not run.summary["steps"]:
        raise InputError("holds no decisions; let the run finish, with runtime.telemetry: full")
    points: list[tuple[int, Vector]] = []
    if run.trajectory is not None and run.trajectory_steps is not None:
        points += zip(run.trajectory_steps.tolist(), run.trajectory, strict=True)
    points.append((run.summary["steps"], run.u))
    return {(done - 1) // hold % periods: u for done, u in points if done}


def _grid_of(scenario: Scenario, periods: int) -> Grid:
    paths = scenario.sources.files
    for key in ("problem.grid", "problem.profile")[: 1 + (periods > 1)]:
        if key not in paths:
            raise InputError("is missing; `dli grid import` writes a scenario with it", key=key)
    profile = read_array(paths["problem.profile"]) if "problem.profile" in paths else None
    if profile is not None and (profile.ndim != 2 or len(profile) != periods):
        raise InputError("does not fit the baseline; import again", key="problem.profile")
    return reopen(paths["problem.grid"], scenario.ids, profile)


def _warnings(grid: Grid, wanted: Limits, after: Sequence[Reading]) -> Iterator[str]:
    nodes = grid.layout.nodes
    outside = np.max([wanted.excess(reading)[: len(nodes)] for reading in after], axis=0)
    if count := int((outside > MARGIN_PU).sum()):
        others = f", and {count - 1} more are outside" if count > 1 else ""
        yield f"bus {nodes[outside.argmax()]} is {outside.max():.4f} p.u. outside the band{others}"
    limit = min(wanted.max_loading or 100, 100)
    if over := overloads(grid.layout, after, limit):
        advice = "; import with --max-loading 100 to limit that" * (wanted.max_loading is None)
        yield f"loaded above {limit:g}%: {over}{advice}"


def _write_tables(
    folder: Path,
    grid: Grid,
    wanted: Limits,
    before: Reading,
    after: Reading,
    uncontrolled: Vector,
    u: Vector,
) -> None:
    layout = grid.layout
    voltages = zip(layout.nodes, before.voltages.tolist(), after.voltages.tolist(), strict=True)
    loadings = np.transpose([layout.by_branch(each.loadings) for each in (before, after)]).tolist()
    powers = np.hstack([uncontrolled.reshape(-1, 2), (uncontrolled + u).reshape(-1, 2)]).tolist()
    tables: dict[feeder_tables.Table, Iterable[Sequence[object]]] = {
        feeder_tables.VOLTAGES: ((*row, wanted.v_min, wanted.v_max) for row in voltages),
        feeder_tables.LOADINGS: (
            (*branch, *row, wanted.max_loading)
            for branch, row in zip(layout.branches, loadings, strict=True)
        ),
        feeder_tables.INVERTERS: (
            (each.id, each.bus, *row) for each, row in zip(grid.generators, powers, strict=True)
        ),
    }
    for table, rows in tables.items():
        path = folder / table.file
        try:
            files.replace(path, files.to_csv((*table.labels, *table.numbers), rows))
        except OSError as error:
            raise InputError(f"cannot be written ({error.strerror})", file=path) from None
