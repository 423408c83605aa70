"""`dli grid check`: a run's decisions in the AC power flow, and beside its baselines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from dli.errors import InputError, blamed_on
from dli.grid.central import MARGIN_PU, optimum, relative_gap
from dli.grid.comparison import AC_OPTIMUM, NO_CONTROL, RUN, Comparison, Moment, Score, readings
from dli.grid.linear import Limits
from dli.grid.model import Grid, Reading, extremes
from dli.grid.opening import quietly, reopen
from dli.grid.outcome import overloads
from dli.grid.plant import open_plant_grid
from dli.grid.problems.coupled import LimitedInverters
from dli.grid.problems.feedback import FeedbackInverters
from dli.grid.problems.fleet import Fleet
from dli.grid.problems.penalty import PenalisedInverters
from dli.grid.problems.spec import PROFILE_MINUTES, InvertersSpec
from dli.grid.tables import CONTROLS, COURSE, INVERTERS, LOADINGS, SCORES, VOLTAGES
from dli.inputs import read_array
from dli.numerics.arrays import Vector
from dli.numerics.blas import one_thread
from dli.record.run import Run, load_run
from dli.scenario import Scenario, load
from dli.scenario.saving import FILE

# What a grid without a profile counts as, so that its MWh are its MW.
_STEADY_MINUTES = 60


@dataclass(frozen=True)
class Check:
    """Voltages and loadings are extremes over the periods. Powers and objectives are means."""

    periods: int
    closed_loop: bool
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
    objective_central: float | None
    optimality_gap: float | None
    # In closed loop on a steady grid, the steps after which the limits held until the end.
    steps_to_limits: int | None
    run: Score
    baselines: dict[str, Score]
    warnings: tuple[str, ...]


def check_run(folder: Path) -> Check:
    """Also writes the tables of `dli.grid.tables` into the folder."""
    run = load_run(folder)
    if run.description["problem"] != "inverters":
        raise InputError(
            f"is a run of `kind: {run.description['problem']}`, which has no grid; run a "
            "scenario from `dli grid import`",
            file=folder,
        )
    scenario = load(folder / FILE)
    with quietly(), one_thread(), blamed_on(folder):
        if isinstance(scenario.problem, FeedbackInverters):
            return _closed_loop(folder, run, scenario, scenario.problem)
        return _open_loop(folder, run, scenario)


def _open_loop(folder: Path, run: Run, scenario: Scenario) -> Check:
    """Each period is judged by its last decisions, and against the optimum of its own model."""
    problem, spec = scenario.problem, _spec(scenario)
    assert isinstance(problem, LimitedInverters | PenalisedInverters)
    count = len(problem.periods)
    decisions = {(done - 1) // problem.hold % count: u for done, u in _points(run).items() if done}
    grid = _grid_of(scenario)
    if grid.periods != count:
        raise InputError("does not fit the baseline; import again", key="problem.profile")
    found = Comparison(grid, problem.periods[0].generators, _limits(spec), spec.reactive_cost)
    found.add(decisions)
    periods = {at: problem.periods[at] for at in decisions}
    objective = float(np.mean([periods[at].objective(u) for at, u in decisions.items()]))
    central = float(np.mean([each.objective(optimum(each)) for each in periods.values()]))
    minutes = (spec.profile_minutes or PROFILE_MINUTES) if count > 1 else _STEADY_MINUTES
    _write_course(folder, [at * minutes for at in decisions], found.moments)
    return _summed_up(folder, found, list(decisions), minutes, (objective, central), None)


def _closed_loop(folder: Path, run: Run, scenario: Scenario, problem: FeedbackInverters) -> Check:
    """Step k's plant acted on the decisions that k steps had led to."""
    spec, points, grid = _spec(scenario), _points(run), _grid_of_plant(scenario)
    found = Comparison(grid, problem.model.generators, _limits(spec), spec.reactive_cost)
    if grid.periods == 1:
        found.add({0: points[max(points)]})
        course = [found.moment(0, u) for u in points.values()]
        courses = {name: last * len(course) for name, last in found.moments.items()}
        _write_course(folder, list(points), courses | {RUN: course})
        settled = _steps_to_limits(list(points), course, found.wanted)
        return _summed_up(folder, found, [0], _STEADY_MINUTES, None, settled)
    if run.trajectory is None:
        raise InputError("holds only its last decisions; run it with runtime.telemetry: full")
    del points[run.summary["steps"]]
    # Of a run that went through its profile more than once, the last time counts.
    decisions = dict(sorted({done % grid.periods: u for done, u in points.items()}.items()))
    found.add(decisions)
    _write_course(folder, list(decisions), found.moments)
    # More than one where the trajectory was thinned.
    minutes = min(run.summary["steps"], grid.periods) / len(decisions)
    return _summed_up(folder, found, list(decisions), minutes, None, None)


def _summed_up(
    folder: Path,
    found: Comparison,
    periods: Sequence[int],
    minutes: float,
    model_objectives: tuple[float, float] | None,
    steps_to_limits: int | None,
) -> Check:
    """`model_objectives` are the run's and the least, where those of a linear model count."""
    wanted, ours, scores = found.wanted, found.moments[RUN], dict(found.scores(minutes))
    _write_worst_period(folder, found, periods)
    SCORES.write(folder, ((name, *astuple(score)) for name, score in scores.items()))
    best = scores[AC_OPTIMUM].objective if AC_OPTIMUM in scores else None
    objective, central = model_objectives or (scores[RUN].objective, best)
    lacking = (
        f"the baseline '{CONTROLS[n]}' is left out: {why}" for n, why in found.failed.items()
    )
    return Check(
        len(periods),
        model_objectives is None,
        wanted.v_min,
        wanted.v_max,
        wanted.max_loading,
        *extremes(readings(found.moments[NO_CONTROL])),
        *extremes(readings(ours)),
        available_mw=float(np.mean([found.grid.available(at).sum() for at in periods])),
        curtailed_mw=float(np.mean([each.curtailed_mw for each in ours])),
        reactive_mvar=float(np.mean([each.reactive_mvar for each in ours])),
        objective=objective,
        objective_central=central,
        optimality_gap=None if central is None else relative_gap(objective, central),
        steps_to_limits=steps_to_limits,
        run=scores.pop(RUN),
        baselines=scores,
        warnings=(*_warnings(found.grid, wanted, readings(ours)), *lacking),
    )


def _write_worst_period(folder: Path, found: Comparison, periods: Sequence[int]) -> None:
    """Of the one that is furthest outside the limits with no control."""
    grid, wanted, layout = found.grid, found.wanted, found.grid.layout
    worst = int(np.argmax([wanted.excess(m.reading).max() for m in found.moments[NO_CONTROL]]))
    (_, before), (u, after) = found.moments[NO_CONTROL][worst], found.moments[RUN][worst]
    voltages = zip(layout.nodes, before.voltages.tolist(), after.voltages.tolist(), strict=True)
    band = wanted.v_min, wanted.v_max
    VOLTAGES.write(folder, ((*row, *band) for row in voltages))
    loadings = np.transpose([layout.by_branch(each.loadings) for each in (before, after)]).tolist()
    rows = zip(layout.branches, loadings, strict=True)
    LOADINGS.write(folder, ((*name, *row, wanted.max_loading) for name, row in rows))
    alone = Fleet(found.table, grid.available(periods[worst]), 1.0).uncontrolled
    powers = np.hstack([alone.reshape(-1, 2), (alone + u).reshape(-1, 2)]).tolist()
    inverters = ((g.id, g.bus, *row) for g, row in zip(grid.generators, powers, strict=True))
    INVERTERS.write(folder, inverters)


def _write_course(
    folder: Path, minutes: Sequence[float], moments: Mapping[str, Sequence[Moment]]
) -> None:
    rows = (
        (name, minute, *extremes([each.reading]), each.curtailed_mw, each.reactive_mvar)
        for name, course in moments.items()
        for minute, each in zip(minutes, course, strict=True)
    )
    COURSE.write(folder, rows)


def _spec(scenario: Scenario) -> InvertersSpec:
    assert isinstance(scenario.problem_spec, InvertersSpec)
    return scenario.problem_spec


def _limits(spec: InvertersSpec) -> Limits:
    return Limits(spec.v_min, spec.v_max, spec.max_loading)


def _points(run: Run) -> dict[int, Vector]:
    """The recorded decisions, by the number of steps that led to them."""
    if run.u is None or not run.summary["steps"]:
        raise InputError("holds no decisions; let the run finish, with runtime.telemetry: full")
    points: dict[int, Vector] = {}
    if run.trajectory is not None and run.trajectory_steps is not None:
        points |= zip(run.trajectory_steps.tolist(), run.trajectory, strict=True)
    return points | {run.summary["steps"]: run.u}


def _steps_to_limits(steps: Sequence[int], course: Sequence[Moment], wanted: Limits) -> int | None:
    outside = [at for at, each in enumerate(course) if not each.is_inside(wanted)]
    first = max(outside, default=-1) + 1
    return steps[first] if first < len(steps) else None


def _grid_of(scenario: Scenario) -> Grid:
    paths = scenario.sources.files
    if (key := "problem.grid") not in paths:
        raise InputError("is missing; `dli grid import` writes a scenario with it", key=key)
    profile = read_array(paths["problem.profile"]) if "problem.profile" in paths else None
    return reopen(paths[key], scenario.ids, profile)


def _grid_of_plant(scenario: Scenario) -> Grid:
    entry, plant = scenario.sources.files.get("plant.entry"), scenario.spec.plant
    if entry is None or plant is None or "grid" not in plant.params:
        raise InputError("has no grid; keep it as `dli grid import` wrote it", key="plant")
    return open_plant_grid(entry.parent, scenario.ids, **plant.params)


def _warnings(grid: Grid, wanted: Limits, after: Sequence[Reading]) -> Iterator[str]:
    nodes = grid.layout.nodes
    outside = np.max([wanted.excess(reading)[: len(nodes)] for reading in after], axis=0)
    if count := int((outside > MARGIN_PU).sum()):
        others = f", and {count - 1} more are outside" if count > 1 else ""
        yield f"bus {nodes[outside.argmax()]} is {outside.max():.4f} p.u. outside the band{others}"
    limit = min(wanted.max_loading or 100, 100)
    if over := overloads(grid.layout, after, limit):
        advice = "" if wanted.max_loading else "; import with --max-loading 100 to limit that"
        yield f"loaded above {limit:g}%: {over}{advice}"
