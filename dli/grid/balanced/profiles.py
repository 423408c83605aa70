"""`--profile`: the powers of a grid's elements in each period."""

from datetime import date
from pathlib import Path

import numpy as np

from dli.errors import InputError
from dli.grid.balanced.flow import GENERATION, LOADS, POWERS, powers_of
from dli.grid.balanced.formats import Net
from dli.grid.factors import read_factors
from dli.numerics.arrays import Matrix

_KEY = "--profile"
_SUFFIXES = {("load", "p_mw"): "_pload", ("load", "q_mvar"): "_qload"}


def periods_of(net: Net, profile: str) -> Matrix:
    """A row for each period, in the order of `POWERS`."""
    try:
        day = date.fromisoformat(profile)
    except ValueError:
        return powers_of(net) * _from_file(net, Path(profile))
    return powers_of(net) * _from_simbench(net, day)


def _from_file(net: Net, path: Path) -> Matrix:
    load, generation = read_factors(path).T
    factors = dict.fromkeys(LOADS, load) | dict.fromkeys(GENERATION, generation)
    factors["storage"] = np.ones_like(load)
    return np.column_stack([factors[table] for table, _ in POWERS for _ in net[table].index])


def _from_simbench(net: Net, day: date) -> Matrix:
    frames = [frame for frame in net.get("profiles", {}).values() if "time" in frame and len(frame)]
    if not frames:
        raise InputError(
            "this grid carries no SimBench profiles; give a CSV file with the columns load and "
            "generation",
            key=_KEY,
        )
    times = frames[0].time.astype(str)
    chosen = times.str.startswith(f"{day:%d.%m.%Y}").to_numpy()
    if not chosen.any():
        raise InputError(
            f"the profiles run from {times.iloc[0]} to {times.iloc[-1]}; pick a day in between",
            key=_KEY,
        )
    series = {name: frame[name].to_numpy()[chosen] for frame in frames for name in frame}
    factors = [
        series.get(
            f"{row.get('profile')}{_SUFFIXES.get((table, column), '')}", np.ones(chosen.sum())
        )
        for table, column in POWERS
        for _, row in net[table].sort_index().iterrows()
    ]
    return np.column_stack(factors).astype(np.float64)
