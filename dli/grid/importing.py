"""`dli grid import`: from a grid to a folder with a scenario that runs as it is."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower
from jinja2 import Template

from dli.errors import InputError
from dli.grid import flow
from dli.grid.assumptions import assumptions
from dli.grid.central import optimum
from dli.grid.formats import CASE, Net, name_of, quietly, read_grid
from dli.grid.generators import Generator, enlist, limits_table
from dli.grid.linear import EXCESS_PU, linearise
from dli.grid.profiles import periods_of
from dli.grid.reference import require_agreement
from dli.grid.trials import Choice, choose
from dli.numerics.blas import one_thread
from dli.problems.inverters import COLUMNS, Period
from dli.record.files import to_csv
from dli.scenario import load
from dli.scenario.loading import blamed_on

_SCENARIO = "scenario.yaml"
_TEMPLATE = """\
# Inverters keep a feeder's voltages in a band. Written by `dli grid import`.
version: 1
name: {{ name | tojson }}
graph: {kind: hops, hops: auto}   # the fewest lines between neighbours that connect the agents
feeder: {lines: lines.csv}
problem:
  kind: inverters
  generators: generators.csv
  available: available.npy
  baseline: baseline.npy
  sensitivity: sensitivity.npy
  v_min: {{ period.v_min }}
  v_max: {{ period.v_max }}
  reactive_cost: {{ period.reactive_cost }}
  penalty: {{ period.penalty }}
  grid: grid.pandapower.json
{%- if profiled %}
  profile: profile.npy
  hold: {{ choice.steps }}   # steps for each of the {{ count }} periods
{%- endif %}
assembly: {method: {{ choice.method }}, rounds: {{ choice.rounds }}}
control: {steps: {{ count * choice.steps }}, eta: {{ choice.eta }}}
agents:
{%- for generator in generators %}
  - {id: {{ generator.id }}, bus: {{ generator.bus }}}
{%- endfor %}

"""
_NAMES = (_SCENARIO, "lines.csv", "generators.csv", "grid.pandapower.json")
_ARRAYS = ("available.npy", "baseline.npy", "sensitivity.npy", "profile.npy")


@dataclass(frozen=True)
class Imported:
    scenario: Path
    agents: int
    buses: int
    periods: int
    # The uncontrolled grid's extremes, in p.u.
    v_min_before: float
    v_max_before: float
    choice: Choice
    notes: tuple[str, ...]


def import_grid(
    source: str,
    out: Path,
    v_min: float,
    v_max: float,
    profile: str | None = None,
    say: Callable[[str], None] = lambda stage: None,
) -> Imported:
    """Write `out/scenario.yaml` and its data, or nothing at all."""
    if not 0 < v_min < v_max < 2:
        raise InputError(
            f"{v_min:g} to {v_max:g} is no voltage band; give p.u., as in --v-min 0.95 --v-max 1.05"
        )
    for name in (*_NAMES, *_ARRAYS):
        if (out / name).exists():
            message = "exists already, and nothing is ever overwritten; name another --out"
            raise InputError(message, file=out / name)
    with quietly(), one_thread(), blamed_on(Path(source)), tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch)
        say(f"reading {source}")
        net = read_grid(source)
        case = net.pop(CASE, None)
        flow.solve(net)
        if case:
            require_agreement(case, net.res_bus.vm_pu.dropna().to_dict())
        buses = flow.supplied_buses(net)
        generators = enlist(net, buses)
        say("linearising the AC power flow")
        periods, before = _write_model(draft, net, buses, generators, (v_min, v_max), profile)
        say("trying methods and step sizes")
        _write_scenario(draft, source, generators, periods, Choice("chebyshev", 1, 1.0, 1))
        choice = choose(load(draft / _SCENARIO), periods)
        _write_scenario(draft, source, generators, periods, choice)
        _deliver(draft, out)
    counts = len(generators), len(buses), len(periods)
    notes = (*_notes(periods, before), *assumptions(net, buses, v_min, v_max))
    return Imported(out / _SCENARIO, *counts, *before, choice, notes)


def _write_model(
    folder: Path,
    net: Net,
    buses: Sequence[int],
    generators: Sequence[Generator],
    band: tuple[float, float],
    profile: str | None,
) -> tuple[list[Period], tuple[float, float]]:
    """Returns the periods, and the extremes of the uncontrolled voltages."""
    lines = flow.lines_between(net, buses)
    if not lines:
        raise InputError("the grid has one supplied bus, so no generator can move a voltage")
    powers = periods_of(net, profile)
    # A year of SimBench profiles would be copied into every run.
    net.pop("profiles", None)
    pandapower.to_json(net, str(folder / "grid.pandapower.json"))
    ids = [generator.id for generator in generators]
    grid = flow.Grid(net, ids, buses, powers)
    table = limits_table(net, generators, np.array([grid.available(at) for at in range(len(grid))]))
    before = np.array([grid.voltages(at) for at in range(len(grid))])
    periods = linearise(grid, table, before, *band)
    rows = ([name, *row] for name, row in zip(ids, table.tolist(), strict=True))
    (folder / "generators.csv").write_text(to_csv(("id", *COLUMNS), rows))
    (folder / "lines.csv").write_text(to_csv(("from", "to"), lines))
    np.save(folder / "available.npy", [period.available for period in periods])
    np.save(folder / "baseline.npy", [period.baseline for period in periods])
    np.save(folder / "sensitivity.npy", periods[0].sensitivity)
    if profile is not None:
        np.save(folder / "profile.npy", powers)
    return periods, (float(before.min()), float(before.max()))


def _write_scenario(
    folder: Path,
    source: str,
    generators: Sequence[Generator],
    periods: list[Period],
    choice: Choice,
) -> None:
    text = Template(_TEMPLATE).render(
        name=name_of(source),
        generators=generators,
        period=periods[0],
        count=len(periods),
        profiled=(folder / "profile.npy").exists(),
        choice=choice,
    )
    (folder / _SCENARIO).write_text(text, encoding="utf-8")


def _deliver(draft: Path, out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path in draft.iterdir():
            shutil.copyfile(path, out / path.name)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", file=out, key="--out") from None


def _notes(periods: list[Period], before: tuple[float, float]) -> tuple[str, ...]:
    if periods[0].v_min <= before[0] and before[1] <= periods[0].v_max:
        return ("every voltage is inside the band already, so the agents have nothing to correct",)
    left = max(period.violation(optimum(period, tolerance=1e-2)) for period in periods)
    if left > 2 * EXCESS_PU:
        return (f"the generators cannot hold the band: a bus stays {left:.3f} p.u. outside it",)
    return ()
