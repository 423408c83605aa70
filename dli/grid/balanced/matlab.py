"""The tables that a MATPOWER script defines, found without running MATLAB.

Most of MATPOWER's distribution feeders list kW and ohms, and end with statements that convert them.
Those statements are recognised exactly. Any other code that could change a table is refused: to
skip it would be to take ohms for p.u., or kW for MW.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dli.inputs.text import decode, line_error, shown
from dli.numerics.arrays import Matrix

_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_TEXT_OR_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|[%#].*""")
_CONTINUATION = re.compile(r"\.\.\..*\n")
_STATEMENT = re.compile(
    r"""(?=[^\s;,])(?:\[[^\]]*\]|\{[^}]*\}|\([^)\n]*\)|'[^'\n]*'|"[^"\n]*"|[^;,\n])++"""
)
_TABLE = re.compile(r"mpc\.(baseMVA|bus|gen|branch)\b\s*(?:=\s*(\[[^\]]*\]|[^\s\[]+)\s*$)?")
_ASSIGNMENT = re.compile(r"(\[[^\]]*\]|\w+(?:\.\w+)?)[^=]*=(?!=)")
_CONTROL = re.compile(r"(if|elseif|else|for|while|switch|case|otherwise|try|catch|return)\b")
_HARMLESS = re.compile(r"(function|end|endfunction|endif|endfor|define_constants|disp|fprintf)\b")
_QUOTIENT = re.compile(r"([^/]+)/(?:sqrt\(([^/]+)\)|([^/]+))")
_SAVECASE = "write the result out with savecase('plain.m', loadcase(...)) and import that"

# The names that MATPOWER's index functions return, as far as the conversions use them.
_INDICES = {
    "idx_bus": "[PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "idx_brch": "[F_BUS T_BUS BR_R BR_X",
}
_COLUMN_NAMES = {"PD", "QD", "BASE_KV", "BR_R", "BR_X"}
_PD, _QD, _BASE_KV, _BR_R, _BR_X = 2, 3, 9, 2, 3


def tables_of_script(path: Path) -> dict[str, Matrix]:
    """`baseMVA`, `bus`, `gen` and `branch` as the script leaves them, and a mark for `dcline`."""
    tables: dict[str, Matrix] = {}
    variables: dict[str, float] = {}
    # Whether the statements so far leave it open what a later one does, or whether it runs.
    in_doubt = False
    for line, statement in _statements(path):
        table = _TABLE.match(statement)
        if table and table[2] and not in_doubt:
            start = line + statement.count("\v", 0, table.start(2))
            tables[table[1]] = _table(table[2].strip("[]"), path, start)
        elif not in_doubt and _converted(_compact(statement), tables, variables):
            continue
        elif table:
            message = f"changes mpc.{table[1]} with MATLAB code, which dli does not run"
            raise line_error(f"{message}; {_SAVECASE}", path, line)
        elif _CONTROL.match(statement):
            in_doubt = True
        elif not _HARMLESS.match(statement):
            names = _assigned(statement, path, line)
            in_doubt |= bool(names & _COLUMN_NAMES) and not _names_columns(statement)
            variables = {name: value for name, value in variables.items() if name not in names}
            if "mpc.dcline" in names:
                tables["dcline"] = np.ones((1, len(re.findall(r"\d", statement))))
    return tables


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each with its line. A vertical tab keeps the count of the lines that `...` joins."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), decode(path))
    text = _CONTINUATION.sub("\v", _TEXT_OR_COMMENT.sub(r"\1", text))
    line, counted = 1, 0
    for found in _STATEMENT.finditer(text):
        line += sum(text.count(end, counted, found.start()) for end in "\n\v")
        counted = found.start()
        yield line, found[0]


def _compact(statement: str) -> str:
    """One spelling for each statement: a space between two names, and no other space or comma."""
    return re.sub(r" ?([^\w ]) ?", r"\1", " ".join(statement.replace(",", " ").split()))


def _assigned(statement: str, path: Path, line: int) -> set[str]:
    """The variables and fields that the statement sets, none of which may be the whole case."""
    assignment = _ASSIGNMENT.match(statement)
    names = set(re.findall(r"[\w.]+", assignment[1])) if assignment else {"mpc"}
    changes_case = any(name == "mpc" or _TABLE.match(name) for name in names)
    if changes_case and _compact(statement) not in ("mpc=struct", "mpc=struct()"):
        message = f"{shown(statement)} is MATLAB code, which dli does not run; {_SAVECASE}"
        raise line_error(message, path, line)
    return names


def _names_columns(statement: str) -> bool:
    names, _, function = _compact(statement).partition("=")
    return function in _INDICES and names.startswith(_INDICES[function])


def _converted(statement: str, tables: dict[str, Matrix], variables: dict[str, float]) -> bool:
    """Carry out the statement if it is one of MATPOWER's conversions, and all it needs is known."""
    try:
        match statement:
            case "Vbase=mpc.bus(1 BASE_KV)*1e3":
                variables["Vbase"] = tables["bus"][0, _BASE_KV] * 1e3
            case "Sbase=mpc.baseMVA*1e6":
                variables["Sbase"] = tables["baseMVA"].item() * 1e6
            case "mpc.branch(:[BR_R BR_X])=mpc.branch(:[BR_R BR_X])/(Vbase^2/Sbase)":
                tables["branch"][:, [_BR_R, _BR_X]] /= variables["Vbase"] ** 2 / variables["Sbase"]
            case "mpc.bus(:[PD QD])=mpc.bus(:[PD QD])/1e3":
                tables["bus"][:, [_PD, _QD]] /= 1e3
            case "mpc.bus(:QD)=mpc.bus(:PD)*sin(acos(pf))":
                tables["bus"][:, _QD] = tables["bus"][:, _PD] * math.sin(math.acos(variables["pf"]))
            case "mpc.bus(:PD)=mpc.bus(:PD)*pf":
                tables["bus"][:, _PD] *= variables["pf"]
            case _ if statement.startswith("pf="):
                variables["pf"] = float(statement.removeprefix("pf="))
            case _:
                return False
    except (LookupError, ValueError):
        return False
    return True


def _table(text: str, path: Path, line: int) -> Matrix:
    rows: list[list[float]] = []
    for joined in text.split("\n"):
        for cells in filter(None, (row.replace(",", " ").split() for row in joined.split(";"))):
            rows.append([_number(cell, path, line) for cell in cells])
            if len(cells) != len(rows[0]):
                message = f"the row has {len(cells)} values, but the first has {len(rows[0])}"
                raise line_error(message, path, line)
        line += 1 + joined.count("\v")
    return np.array(rows)


def _number(cell: str, path: Path, line: int) -> float:
    """A number, or a quotient such as 50/3 or 12/sqrt(3), which per-phase cases use."""
    try:
        if "/" in cell and (quotient := _QUOTIENT.fullmatch(cell)):
            above, root, below = quotient.groups()
            return float(above) / (math.sqrt(float(root)) if root else float(below))
        return float(cell)
    except (ValueError, ZeroDivisionError):
        message = f"{shown(cell)} is not a number; correct it, or if it is code, {_SAVECASE}"
        raise line_error(message, path, line) from None
