"""`dli grid import`: from a grid to a folder with a scenario that runs as it is."""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dli.errors import InputError, blamed_on, listing
from dli.grid.linear import Fit, Limits, linearise, model_at
from dli.grid.model import Grid, Reading, extremes
from dli.grid.opening import name_of, open_grid, quietly
from dli.grid.outcome import outcome, outlook
from dli.grid.problems.period import LimitedPeriod
from dli.grid.problems.spec import PROFILE_MINUTES
from dli.grid.pv import AddedPv
from dli.grid.ratings import limits_table
from dli.grid.scenario_files import closed_loop_arrays, open_loop_arrays, write_scenario
from dli.numerics.arrays import Matrix
from dli.numerics.blas import one_thread
from dli.scenario import load
from dli.scenario.saving import FILE

# An open loop ends sooner, once it has converged. Its periods each take a fixed number of steps.
_MOST_STEPS, _STEPS_PER_PERIOD = 1000, 40
_STEADY_CLOSED_LOOP_STEPS = 100
# An unloaded grid that is further from 1 p.u. tells little about the loaded one.
_NOMINAL_PU = 0.25


@dataclass(frozen=True)
class Options:
    """The command's options of the same names."""

    profile: str | None = None
    profile_minutes: int = PROFILE_MINUTES
    closed_loop: bool = False
    model_error: float = 0.0
    meter_noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.model_error < 1:
            message = f"is {self.model_error:g}; give a share below 1, such as 0.2 for 20%"
            raise InputError(message, key="--model-error")
        if not 0 <= self.meter_noise < math.inf:
            message = f"is {self.meter_noise:g}; give a standard deviation in p.u., such as 0.001"
            raise InputError(message, key="--meter-noise")
        if self.meter_noise and not self.closed_loop:
            raise InputError("needs --closed-loop, or nothing is measured", key="--meter-noise")

    def line_factors(self) -> Iterator[float]:
        """For each line, its impedance in the agents' model over its true one."""
        random = np.random.default_rng(self.seed)
        return (1 + self.model_error * random.uniform(-1, 1) for _ in count())


@dataclass(frozen=True)
class Choice:
    """How the scenario runs. Its solver has no step size, so `eta` is None."""

    method: str
    rounds: int
    eta: None
    steps: int


@dataclass(frozen=True)
class Imported:
    scenario: Path
    agents: int
    buses: int
    periods: int
    # The uncontrolled grid's extremes, in p.u. and percent.
    v_min_before: float
    v_max_before: float
    loading_max_before: float | None
    choice: Choice
    notes: tuple[str, ...]


class _Design(NamedTuple):
    """What the agents are given, and what is to be expected of them."""

    model: LimitedPeriod
    arrays: dict[str, Matrix]
    steps: int
    notes: list[str]


def import_grid(
    source: str,
    out: Path,
    wanted: Limits,
    pv: AddedPv,
    options: Options,
    say: Callable[[str], None] = lambda stage: None,
) -> Imported:
    """Write `out/scenario.yaml` and its data, or nothing at all."""
    _refuse_overwriting(out, [FILE])
    if options.closed_loop and wanted.max_loading is None:
        wanted = replace(wanted, max_loading=100)
    with quietly(), one_thread(), blamed_on(Path(source)), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        say(f"reading {source}")
        grid = open_grid(source, pv, options.profile)
        if not grid.layout.lines():
            raise InputError("the grid has one supplied bus, so no generator can move a voltage")
        say("linearising the AC power flow")
        before = [grid.solve(at) for at in range(grid.periods)]
        table, widened = limits_table(grid)
        design = _closed_loop if options.closed_loop else _open_loop
        model, arrays, steps, notes = design(grid, table, before, wanted, options)
        name = name_of(source)
        write_scenario(
            draft, grid, model, arrays, name=name, wanted=wanted, options=options, steps=steps
        )
        choice = Choice("flood", load(draft / FILE).graph.diameter, None, steps)
        if widened:
            notes.append(
                f"the file has {listing(widened, 3)} above the rating or outside the range of "
                "reactive power; those limits are widened to what is delivered"
            )
        notes += grid.assumptions(wanted.v_min, wanted.v_max)
        _deliver(draft, out)
    counts = len(grid.generators), len(grid.layout.buses), grid.periods
    return Imported(out / FILE, *counts, *extremes(before), choice, tuple(notes))


def _open_loop(
    grid: Grid, table: Matrix, before: Sequence[Reading], wanted: Limits, options: Options
) -> _Design:
    if options.model_error:
        believed = grid.altered(options.line_factors(), loaded=True)
        readings = [believed.solve(at) for at in range(grid.periods)]
        fits = linearise(believed, table, readings, wanted)
        fits = [_on_true_grid(grid, at, fit) for at, fit in enumerate(fits)]
    else:
        fits = linearise(grid, table, before, wanted)
    arrays = open_loop_arrays([fit.period for fit in fits])
    steps = _MOST_STEPS if grid.periods == 1 else _STEPS_PER_PERIOD
    return _Design(fits[0].period, arrays, steps, list(outcome(grid.layout, before, fits, wanted)))


def _on_true_grid(grid: Grid, at: int, fit: Fit) -> Fit:
    return fit if fit.after is None else fit._replace(after=grid.solve(at, fit.u))


def _closed_loop(
    grid: Grid, table: Matrix, before: Sequence[Reading], wanted: Limits, options: Options
) -> _Design:
    """The agents' model knows the lines roughly, and the loads not at all."""
    try:
        believed = grid.altered(options.line_factors(), loaded=False)
        voltages = believed.solve().voltages
        if abs((farthest := voltages[np.abs(voltages - 1).argmax()]) - 1) > _NOMINAL_PU:
            raise InputError(f"a voltage is {farthest:.2f} p.u.")
    except InputError as error:
        raise InputError(
            "the agents' model is taken with no load and no generation, and this grid has no "
            f"usable state there ({error.message}); import it without --closed-loop"
        ) from None
    model = model_at(believed, 0, table, wanted)
    steps = grid.periods * options.profile_minutes
    return _Design(
        model,
        closed_loop_arrays(grid, model),
        _STEADY_CLOSED_LOOP_STEPS if grid.profile is None else steps,
        list(outlook(grid.layout, before, model, wanted)),
    )


def _refuse_overwriting(out: Path, names: Sequence[str]) -> None:
    for name in names:
        if (out / name).exists():
            message = "exists already, and nothing is ever overwritten; name another --out"
            raise InputError(message, file=out / name)


def _deliver(draft: Path, out: Path) -> None:
    names = sorted(path.name for path in draft.iterdir())
    _refuse_overwriting(out, names)
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in names:
            shutil.copyfile(draft / name, out / name)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", file=out, key="--out") from None
