"""Which of a grid's generators become agents, and what each can do."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower

from dli.errors import InputError
from dli.grid.flow import AGENT
from dli.grid.formats import Net
from dli.numerics.arrays import Matrix

_CARRIED = ("sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "profile")


class Generator(NamedTuple):
    id: str
    bus: int
    # Its index in `net.sgen`.
    row: int


def enlist(net: Net, buses: Sequence[int]) -> list[Generator]:
    """Mark the agents in `net`, after a power flow. Each ends as an sgen with a scaling of 1."""
    static = _running(net.sgen, buses)
    # pandapower's default is False, so the flag tells only where some generator has it set.
    static = _flagged(static) if len(_flagged(net.sgen)) else static
    rows = {f"sgen{row}": row for row in static.index}
    machines = _flagged(_running(net.gen, buses))
    rows |= {f"gen{row}": _as_static(net, row) for row in machines.index[~machines.slack]}
    net.sgen[AGENT] = ""
    for name, row in rows.items():
        scaling = net.sgen.scaling[row]
        powers = [net.sgen.p_mw[row] * scaling, net.sgen.q_mvar[row] * scaling]
        net.sgen.loc[row, ["p_mw", "q_mvar", "scaling", AGENT]] = [*powers, 1.0, name]
    if len(rows) < 2:
        found = f"only one controllable generator, {next(iter(rows))}," if rows else ""
        raise InputError(
            f"the grid has {found or 'nothing to control: no controllable generator'} in service "
            "on a supplied bus; a run needs at least two, so add static generators (sgen)"
        )
    return [Generator(name, int(net.sgen.bus[row]), int(row)) for name, row in rows.items()]


def limits_table(net: Net, generators: Sequence[Generator], available: Matrix) -> Matrix:
    """A row of `dli.problems.inverters.COLUMNS` for each."""
    peaks = np.abs(available).max(axis=0)
    rows = (net.sgen.loc[generator.row] for generator in generators)
    return np.array([_limits(row, peak) for row, peak in zip(rows, peaks, strict=True)])


def _limits(row: Any, peak_mw: float) -> list[float]:
    def stated(column: str, default: float) -> float:
        value = row.get(column)
        return (
            float(value)
            if isinstance(value, int | float | np.number) and math.isfinite(value)
            else default
        )

    q = float(row.q_mvar)
    widest_q = max(abs(q), abs(stated("min_q_mvar", 0)), abs(stated("max_q_mvar", 0)))
    rating = max(stated("sn_mva", 0), 0) or math.hypot(
        max(peak_mw, stated("max_p_mw", 0)), widest_q
    )
    q_min, q_max = (
        float(np.clip(stated(column, bound), -rating, rating))
        for column, bound in (("min_q_mvar", -rating), ("max_q_mvar", rating))
    )
    return [rating, max(stated("min_p_mw", 0), 0), q_min, q_max, q]


def _running(table: Any, buses: Sequence[int]) -> Any:
    return table[table.in_service & table.bus.isin(buses)].sort_index()


def _flagged(table: Any) -> Any:
    return table[table.controllable.isin([True])] if "controllable" in table else table[:0]


def _as_static(net: Net, row: int) -> int:
    """Its agent takes over from its voltage regulator, at the powers that it had reached."""
    machine, reached = net.gen.loc[row], net.res_gen.loc[row]
    new = pandapower.create_sgen(
        net, machine.bus, reached.p_mw, reached.q_mvar, name=machine["name"]
    )
    for column in machine.dropna().index.intersection(_CARRIED):
        net.sgen.loc[new, column] = machine[column]
    net.gen.loc[row, "in_service"] = False
    return int(new)
