"""Grid files and SimBench codes, read into a pandapower network."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from dli.errors import InputError, suggestion
from dli.grid import require
from dli.reading import read_text

Net: TypeAlias = Any

_SIMBENCH = "simbench:"
# A statement that changes a table after it was written, such as `mpc.bus(:, PD) = ...`.
_COMPUTED = re.compile(r"^\s*mpc\.(bus|branch|gen)\s*\(.*=", re.MULTILINE)


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower's advice on numba and on its own deprecations is of no use to our user."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def name_of(source: str) -> str:
    return source[len(_SIMBENCH) :] if _is_simbench(source) else Path(source).stem


def read_grid(source: str) -> Net:
    require("pandapower")
    if _is_simbench(source):
        return _simbench(name_of(source).strip())
    path = Path(source)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            "is no grid that dli reads; give a pandapower .json or .xlsx file, a MATPOWER .m or "
            ".mat case, or simbench:CODE",
            file=source,
        )
    if not path.is_file():
        raise InputError("there is no such file", file=source)
    try:
        net = reader(path)
        if not len(net.bus):
            raise InputError("holds no buses; give a grid", file=source)
    except InputError:
        raise
    except Exception as error:  # These readers raise whatever their first misstep does.
        cause = f"{type(error).__name__}: {error!s:.200}"
        raise InputError(f"cannot be read as a grid ({cause})", file=source) from error
    return net


def _is_simbench(source: str) -> bool:
    return source.lower().startswith(_SIMBENCH)


def _simbench(code: str) -> Net:
    require("simbench")
    import simbench

    codes = {known.lower(): known for known in simbench.collect_all_simbench_codes()}
    if code.lower() not in codes:
        raise InputError(f"SimBench has no grid {code!r}; {suggestion(code, codes.values())}")
    return simbench.get_simbench_net(codes[code.lower()])


def _json(path: Path) -> Net:
    import pandapower

    return pandapower.from_json_string(read_text(path), convert=True)


def _excel(path: Path) -> Net:
    require("openpyxl")
    import pandapower

    return pandapower.from_excel(str(path))


def _matpower(path: Path) -> Net:
    from pandapower.converter.matpower import from_mpc

    if path.suffix == ".m":
        require("matpowercaseframes")
        # The reader would skip such a statement, and take ohms for p.u. or kW for MW.
        if computed := _COMPUTED.search(read_text(path)):
            raise InputError(
                f"changes mpc.{computed[1]} with MATLAB code, which dli does not run; write the "
                "result out with savecase('plain.m', loadcase(...)) and import that",
                file=path,
            )
    net = from_mpc(str(path))
    # The converter counts the buses from 0, and the user knows them by the case's numbers.
    from pandapower.toolbox import reindex_buses

    reindex_buses(net, {bus: bus + 1 for bus in net.bus.index})
    return net


_READERS = {".json": _json, ".xlsx": _excel, ".m": _matpower, ".mat": _matpower}
