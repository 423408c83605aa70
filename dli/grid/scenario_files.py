"""The scenario and the data that an import writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jinja2 import Template

from dli.grid.model import Grid
from dli.grid.plant import meters_of
from dli.grid.problems.fleet import COLUMNS
from dli.grid.problems.period import LimitedPeriod
from dli.numerics.arrays import Matrix
from dli.record.files import to_csv
from dli.scenario.saving import FILE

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
{%- if "current_sensitivity" in arrays %}
  max_loading: {{ wanted.max_loading }}
{%- endif %}
  reactive_cost: {{ reactive_cost }}
  generators: generators.csv
{%- for key in arrays %}
  {{ key }}: {{ key }}.npy
{%- endfor %}
{%- if options.closed_loop %}
plant:
  entry: plant.py:build
  files: [{{ grid.file }}{{ ", profile.npy" if grid.profile is not none }}]
  params:
    grid: {{ grid.file }}
{%- if grid.profile is not none %}
    profile: profile.npy
    steps_per_row: {{ options.profile_minutes }}   # a step is one minute
{%- endif %}
    noise: {{ options.meter_noise }}
    seed: {{ options.seed }}
    across_terminals: true
{%- else %}
  grid: {{ grid.file }}
{%- if grid.profile is not none %}
  profile: profile.npy
  profile_minutes: {{ options.profile_minutes }}
  hold: {{ steps }}   # steps for each of the {{ grid.periods }} periods
{%- endif %}
{%- endif %}
assembly: {method: flood}
{%- if options.closed_loop %}
control: {steps: {{ steps }}}
{%- elif grid.periods == 1 %}
control: {steps: {{ steps }}}   # at most; the run ends when it has converged
{%- endif %}
agents:
{%- for generator in grid.generators %}
  - {id: {{ generator.id | tojson }}, bus: {{ generator.bus | tojson }}}
{%- endfor %}

"""
_PLANT = '''\
"""The feeder's AC power flow and its meters. Written by `dli grid import`."""

import {package}  # Named here, so that `dli deploy` installs it for the plant.

from dli.grid.plant import feeder_plant as build
'''


def write_scenario(
    folder: Path, grid: Grid, model: LimitedPeriod, arrays: Mapping[str, Matrix], **values: object
) -> None:
    """`arrays` are the problem's by their keys, and `values` fill in the template."""
    for key, array in {**arrays, "profile": grid.profile}.items():
        if array is not None:
            np.save(folder / f"{key}.npy", array)
    grid.save(folder / grid.file)
    rows = zip(grid.generators, model.generators.tolist(), strict=True)
    texts = {
        "generators.csv": to_csv(("id", *COLUMNS), ([each.id, *row] for each, row in rows)),
        "lines.csv": to_csv(("from", "to"), grid.layout.lines()),
        FILE: Template(_TEMPLATE).render(
            grid=grid, reactive_cost=model.reactive_cost, arrays=arrays, **values
        ),
    }
    if "meters" in arrays:
        texts["plant.py"] = _PLANT.format(package=grid.package)
    for file, text in texts.items():
        (folder / file).write_text(text, encoding="utf-8")


def open_loop_arrays(periods: Sequence[LimitedPeriod]) -> dict[str, Matrix]:
    arrays = {
        "available": np.array([period.available for period in periods]),
        "baseline": np.array([period.baseline for period in periods]),
        **_slopes(periods[0]),
    }
    if (currents := np.array([period.currents for period in periods])).size:
        arrays["currents"] = np.hstack([currents.real, currents.imag])
    if (allowance := np.array([period.allowance for period in periods])).any():
        arrays["allowance"] = allowance
    return arrays


def closed_loop_arrays(grid: Grid, model: LimitedPeriod) -> dict[str, Matrix]:
    """Nothing here depends on the loads."""
    return {**_slopes(model), "meters": meters_of(grid).owners.astype(np.float64)}


def _slopes(model: LimitedPeriod) -> dict[str, Matrix]:
    arrays = {"sensitivity": model.sensitivity}
    if len(slopes := model.current_sensitivity):
        arrays["current_sensitivity"] = np.vstack([slopes.real, slopes.imag])
    return arrays
