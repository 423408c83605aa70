"""The AC power flow as a scenario's plant. `dli grid import --closed-loop` writes a call to it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dli.errors import InputError
from dli.grid.model import Grid
from dli.grid.opening import quietly, reopen
from dli.grid.problems.meters import Metered, Meters
from dli.grid.ratings import delivered, limits_table
from dli.inputs import read_array
from dli.numerics.arrays import Vector
from dli.plants.plant import Plant, plant


def feeder_plant(
    ids: Sequence[str],
    grid: str,
    profile: str | None = None,
    steps_per_row: int = 1,
    noise: float = 0.0,
    seed: int = 0,
    across_terminals: bool = False,
) -> Plant:
    """A plant that solves the power flow of `grid` in each step, and reads the agents' meters.

    profile: the file with the grid's powers over time. After its end it begins again.
    noise: the standard deviation of each reading, in p.u. or as a share of the branch's rating.
    across_terminals: whether voltages are read as the customers are connected. Earlier releases
        read them to earth, and the sensitivities in their scenarios fit only that.
    """
    if not (isinstance(noise, int | float) and 0 <= noise < np.inf):
        raise InputError(f"noise is {noise!r}; give a standard deviation, such as 0.001")
    if not (isinstance(seed, int) and seed >= 0):
        raise InputError(f"seed is {seed!r}; give a whole number from 0")
    feeder = open_plant_grid(Path(), ids, grid, profile, steps_per_row)
    if not across_terminals:
        feeder.read_to_earth()
    table, _ = limits_table(feeder)
    meters = meters_of(feeder)

    def respond(step: int, blocks: list[Vector], state: None) -> tuple[list[Vector], None]:
        at = step % feeder.periods
        available = feeder.available(at)
        with quietly():
            reading = feeder.solve(at, delivered(table, available, np.concatenate(blocks)))
        # Seeded by the step, so that a step that is repeated measures the same.
        draw = np.random.default_rng([seed, step]).normal
        voltages = reading.voltages + draw(0, noise, len(reading.voltages))
        currents = reading.currents + draw(0, noise, 2 * len(reading.currents)).view(complex)
        return meters.measurements(available, Metered(voltages, currents)), None

    return plant(respond)


def open_plant_grid(
    folder: Path,
    ids: Sequence[str],
    grid: str,
    profile: str | None = None,
    steps_per_row: int = 1,
    **meter_settings: object,
) -> Grid:
    """The grid behind `feeder_plant` with these parameters, whose files lie in `folder`."""
    if not (isinstance(steps_per_row, int) and steps_per_row > 0):
        raise InputError(f"steps_per_row is {steps_per_row!r}; give a whole number from 1")
    with quietly():
        rows = None if profile is None else np.atleast_2d(read_array(folder / profile))
        feeder = reopen(folder / grid, ids, rows)
    feeder.periods_per_row = steps_per_row
    return feeder


def meters_of(grid: Grid) -> Meters:
    """Each node and each terminal is measured by its nearest agent."""
    owners = grid.layout.nearest([generator.bus for generator in grid.generators])
    return Meters(owners, len(grid.layout.nodes), len(grid.generators))
