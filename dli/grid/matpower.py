"""MATPOWER cases, as the tables that pandapower converts.

pandapower's own reader of `.m` files takes a statement that is commented out for the real one.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dli.errors import InputError, listing
from dli.inputs.text import decode, line_error, line_of, shown
from dli.numerics.arrays import Matrix

# With the columns that a power flow needs.
_TABLES = {"baseMVA": 1, "bus": 13, "gen": 10, "branch": 11}
_TAP, _BASE_KV = 8, 9
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_COMMENT = re.compile(r"[%#].*")
_CONTINUATION = re.compile(r"\.\.\..*\n")
_STATEMENT = re.compile(
    rf"(?:^|[;,])[ \t]*mpc\.({'|'.join(_TABLES)})[ \t]*(?:\(.*=|=\s*(\[[^\]]*\]|[^;\n]*)([^;\n]*))",
    re.MULTILINE,
)
_SAVECASE = "write the result out with savecase('plain.m', loadcase(...)) and import that"


def read_case(path: Path) -> dict[str, Any]:
    """The buses keep the case's numbers. Costs and names are left out."""
    found = _from_script(path) if path.suffix.lower() == ".m" else _from_workspace(path)
    if absent := [f"mpc.{name}" for name in _TABLES if name not in found]:
        raise InputError(f"has no {listing(absent)}; give a MATPOWER case of version 2", file=path)
    case = {name: np.array(found[name], np.float64, ndmin=2) for name in _TABLES}
    for name, columns in _TABLES.items():
        if case[name].shape[1] < columns:
            message = f"mpc.{name} has {case[name].shape[1]} columns, and needs {columns}"
            raise InputError(message, file=path)
    # MATPOWER writes 0 for the ratio of a line, where the converter expects 1.
    case["branch"][case["branch"][:, _TAP] == 0, _TAP] = 1
    # The IEEE cases give no nominal voltage. Any will do, since all is in p.u.
    case["bus"][case["bus"][:, _BASE_KV] == 0, _BASE_KV] = 1
    return {**case, "baseMVA": case["baseMVA"].item(), "version": "2"}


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


def _from_script(path: Path) -> dict[str, Matrix]:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), decode(path))
    text = _COMMENT.sub("", text)
    tables = {}
    for statement in _STATEMENT.finditer(text):
        name, value, rest = statement.groups()
        line = line_of(text, statement.start(1))
        # To skip such a statement would be to take ohms for p.u., or kW for MW.
        if value is None or rest.strip():
            message = f"changes mpc.{name} with MATLAB code, which dli does not run; {_SAVECASE}"
            raise line_error(message, path, line)
        tables[name] = _table(value.strip("[]"), path, line_of(text, statement.start(2)))
    return tables


def _table(text: str, path: Path, line: int) -> Matrix:
    rows: list[list[float]] = []
    # A vertical tab keeps the count of the lines that `...` joins.
    for joined in _CONTINUATION.sub("\v", text).split("\n"):
        for cells in filter(None, (row.replace(",", " ").split() for row in joined.split(";"))):
            rows.append([_number(cell, path, line) for cell in cells])
            if len(cells) != len(rows[0]):
                message = f"the row has {len(cells)} values, but the first has {len(rows[0])}"
                raise line_error(message, path, line)
        line += 1 + joined.count("\v")
    return np.array(rows)


def _number(cell: str, path: Path, line: int) -> float:
    try:
        return float(cell)
    except ValueError:
        message = f"{shown(cell)} is not a number; correct it, or if it is code, {_SAVECASE}"
        raise line_error(message, path, line) from None
