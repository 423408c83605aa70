"""`dli grid import`: from a grid to a folder with a scenario that runs as it is."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jinja2 import Template

from dli.errors import InputError, blamed_on, listing
from dli.grid.linear import Limits, linearise
from dli.grid.model import Grid, extremes
from dli.grid.opening import name_of, open_grid, quietly
from dli.grid.outcome import outcome
from dli.grid.pv import AddedPv
from dli.grid.ratings import limits_table
from dli.numerics.arrays import Matrix
from dli.numerics.blas import one_thread
from dli.problems.inverters.fleet import COLUMNS
from dli.problems.inverters.limits import LimitedPeriod
from dli.record.files import to_csv
from dli.scenario import load

_SCENARIO = "scenario.yaml"
# A run ends sooner, once it has converged. A profile's periods each take a fixed number of steps.
_MOST_STEPS, _STEPS_PER_PERIOD = 1000, 40
_TEMPLATE = """\
# Inverters keep a feeder inside its limits. Written by `dli grid import`.
version: 1
name: {{ name | tojson }}
graph: {kind: hops, hops: auto}   # the fewest lines between neighbours that connect the agents
feeder: {lines: lines.csv}
problem:
  kind: inverters
  v_min: {{ wanted.v_min }}
  v_max: {{ wanted.v_max }}
{%- if "currents" in arrays %}
  max_loading: {{ wanted.max_loading }}
{%- endif %}
  reactive_cost: {{ reactive_cost }}
  generators: generators.csv
{%- for key in arrays %}
  {{ key }}: {{ key }}.npy
{%- endfor %}
  grid: {{ grid.file }}
{%- if grid.periods > 1 %}
  hold: {{ steps }}   # steps for each of the {{ grid.periods }} periods
{%- endif %}
assembly: {method: flood}
{%- if grid.periods == 1 %}
control: {steps: {{ steps }}}   # at most; the run ends when it has converged
{%- endif %}
agents:
{%- for generator in grid.generators %}
  - {id: {{ generator.id | tojson }}, bus: {{ generator.bus | tojson }}}
{%- endfor %}

"""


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


def import_grid(
    source: str,
    out: Path,
    wanted: Limits,
    pv: AddedPv,
    profile: str | None = None,
    say: Callable[[str], None] = lambda stage: None,
) -> Imported:
    """Write `out/scenario.yaml` and its data, or nothing at all."""
    _refuse_overwriting(out, [_SCENARIO])
    with quietly(), one_thread(), blamed_on(Path(source)), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        say(f"reading {source}")
        grid = open_grid(source, pv, profile)
        if not grid.layout.lines():
            raise InputError("the grid has one supplied bus, so no generator can move a voltage")
        say("linearising the AC power flow")
        before = [grid.solve(at) for at in range(grid.periods)]
        available = np.array([grid.available(at) for at in range(grid.periods)])
        table, widened = limits_table(grid.generators, available)
        fits = linearise(grid, table, before, wanted)
        steps = _MOST_STEPS if grid.periods == 1 else _STEPS_PER_PERIOD
        _write(draft, name_of(source), grid, [fit.period for fit in fits], wanted, steps)
        choice = Choice("flood", load(draft / _SCENARIO).graph.diameter, None, steps)
        notes = list(outcome(grid.layout, before, fits, wanted))
        if widened:
            notes.append(
                f"the file has {listing(widened, 3)} above the rating or outside the range of "
                "reactive power; those limits are widened to what is delivered"
            )
        notes += grid.assumptions(wanted.v_min, wanted.v_max)
        _deliver(draft, out)
    counts = len(grid.generators), len(grid.layout.buses), grid.periods
    return Imported(out / _SCENARIO, *counts, *extremes(before), choice, tuple(notes))


def _write(
    folder: Path,
    name: str,
    grid: Grid,
    periods: Sequence[LimitedPeriod],
    wanted: Limits,
    steps: int,
) -> None:
    first, arrays = periods[0], _arrays(grid, periods)
    for key, array in arrays.items():
        np.save(folder / f"{key}.npy", array)
    grid.save(folder / grid.file)
    rows = zip(grid.generators, first.generators.tolist(), strict=True)
    tables = {
        "generators.csv": to_csv(("id", *COLUMNS), ([each.id, *row] for each, row in rows)),
        "lines.csv": to_csv(("from", "to"), grid.layout.lines()),
        _SCENARIO: Template(_TEMPLATE).render(
            name=name,
            grid=grid,
            wanted=wanted,
            reactive_cost=first.reactive_cost,
            arrays=arrays,
            steps=steps,
        ),
    }
    for file, text in tables.items():
        (folder / file).write_text(text, encoding="utf-8")


def _arrays(grid: Grid, periods: Sequence[LimitedPeriod]) -> dict[str, Matrix]:
    """By their keys in the scenario."""
    arrays = {
        "available": np.array([period.available for period in periods]),
        "baseline": np.array([period.baseline for period in periods]),
        "sensitivity": periods[0].sensitivity,
    }
    if len(slopes := periods[0].current_sensitivity):
        currents = np.array([period.currents for period in periods])
        arrays["currents"] = np.hstack([currents.real, currents.imag])
        arrays["current_sensitivity"] = np.vstack([slopes.real, slopes.imag])
    if (allowance := np.array([period.allowance for period in periods])).any():
        arrays["allowance"] = allowance
    if grid.profile is not None:
        arrays["profile"] = grid.profile
    return arrays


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
