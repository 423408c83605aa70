"""MATPOWER's `.m` and `.mat` files, read into the tables of a case."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dli.errors import InputError, listing
from dli.grid.balanced.matlab import tables_of_script
from dli.numerics.arrays import Matrix

# With the columns that a power flow needs.
_TABLES = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
# The columns, counted from 0, that must be finite. Limits may be infinite.
_FINITE = {"bus": range(10), "gen": (0, 1, 2, 5, 7), "branch": (0, 1, 2, 3, 4, 8, 9, 10)}


@dataclass(frozen=True)
class Case:
    """The tables of a case in MATPOWER's own columns and units. Costs and names are left out."""

    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    has_dc_lines: bool


def read_case(path: Path) -> Case:
    """Raises `InputError` for a file that cannot be read for certain."""
    found = tables_of_script(path) if path.suffix.lower() == ".m" else _from_workspace(path)
    if absent := [f"mpc.{name}" for name in _TABLES if name not in found]:
        raise InputError(f"has no {listing(absent)}; give a MATPOWER case of version 2", file=path)
    tables = {name: np.array(found[name], np.float64, ndmin=2) for name in _TABLES}
    for name, columns in _TABLES.items():
        if tables[name].shape[1] < columns:
            message = f"mpc.{name} has {tables[name].shape[1]} columns, and needs {columns}"
            raise InputError(message, file=path)
    base_mva = tables.pop("baseMVA").item()
    case = Case(base_mva, **tables, has_dc_lines=bool(np.size(found.get("dcline", ()))))
    if fault := _fault(case):
        raise InputError(fault, file=path)
    return case


def _fault(case: Case) -> str | None:
    if not 0 < case.base_mva < np.inf:
        return f"mpc.baseMVA is {case.base_mva:g}; give a positive number"
    for name, columns in _FINITE.items():
        for row, at in np.argwhere(~np.isfinite(getattr(case, name)[:, columns]))[:1]:
            return f"row {row + 1}, column {columns[at] + 1} of mpc.{name} is no finite number"
    numbers, counts = np.unique(case.bus[:, 0], return_counts=True)
    for number in numbers[(counts > 1) | (numbers % 1 != 0) | (numbers < 0)][:1]:
        return f"mpc.bus has the bus {number:.15g}; give each bus a whole number of its own"
    for name, buses in (("gen", case.gen[:, :1]), ("branch", case.branch[:, :2])):
        for row, at in np.argwhere(~np.isin(buses, numbers))[:1]:
            return f"row {row + 1} of mpc.{name} names bus {buses[row, at]:.15g}, not in mpc.bus"
    for row in np.flatnonzero(~case.branch[:, 2:4].any(axis=1) & (case.branch[:, 10] != 0))[:1]:
        return f"row {row + 1} of mpc.branch has no impedance; give it one, or merge its buses"
    return None


def _from_workspace(path: Path) -> dict[str, Any]:
    """The struct `mpc`, the only struct of any name, or the tables as separate variables."""
    from scipy.io import loadmat

    try:
        variables: dict[str, Any] = loadmat(path, appendmat=False, simplify_cells=True)
    except NotImplementedError:
        message = "is in MATLAB's format 7.3; save it again with save('case.mat', 'mpc', '-v7')"
        raise InputError(message, file=path) from None
    cases = {name: v for name, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds the cases {listing(cases)}; save one alone", file=path)
    return cases.get("mpc") or next(iter(cases.values()), variables)
