"""Grid files and SimBench codes, read into a pandapower network."""

import math
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from dli.errors import InputError, listing, suggestion
from dli.grid import SIMBENCH, require
from dli.grid.balanced.matpower import read_case
from dli.inputs import read_text

Net: TypeAlias = Any

# Where a network that was converted keeps its `Case`, until the conversion has been checked.
CASE = "dli_case"
# Stored options that choose how to solve and not what. The sensitivities need Newton's method.
_SOLVER_OPTIONS = (
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva"),
    *("numba", "lightsim2grid", "recycle", "only_v_results", "ac"),
)
_CGMES = (
    "looks like CGMES, which dli does not read; convert it in Python with `from "
    "pandapower.converter.cim.cim2pp.from_cim import from_cim` and "
    "`pandapower.to_json(from_cim(file_list=[...]), 'grid.json')`, and import that"
)
_NEEDED = {
    "bus": ("vn_kv",),
    "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "ext_grid": ("bus", "vm_pu"),
    "load": ("bus", "p_mw", "q_mvar", "scaling"),
    "sgen": ("bus", "p_mw", "q_mvar", "scaling"),
    "gen": ("bus", "p_mw", "vm_pu", "scaling"),
}


def read_grid(source: str) -> Net:
    if source.lower().startswith(SIMBENCH):
        return _simbench(source[len(SIMBENCH) :].strip())
    path = Path(source)
    reader = _READERS.get(path.suffix.lower())
    if path.suffix.lower() in (".xml", ".zip", ".rdf"):
        raise InputError(_CGMES, file=source)
    if reader is None:
        raise InputError(
            "is no grid that dli reads; give a pandapower .json or .xlsx file, a MATPOWER .m or "
            ".mat case, an OpenDSS .dss script, or simbench:CODE",
            file=source,
        )
    if not path.is_file():
        raise InputError("there is no such file", file=source)
    try:
        net = reader(path)
        if not len(net.bus):
            raise InputError("holds no buses; give a grid", file=source)
        _require_numbers(net, path)
    except InputError:
        raise
    except Exception as error:  # These readers raise whatever their first misstep does.
        cause = f"{type(error).__name__}: {error!s:.200}"
        raise InputError(f"cannot be read as a grid ({cause})", file=source) from error
    for option in _SOLVER_OPTIONS:
        net.get("user_pf_options", {}).pop(option, None)
    return net


def _simbench(code: str) -> Net:
    require("simbench")
    import simbench

    codes = {known.lower(): known for known in simbench.collect_all_simbench_codes()}
    if code.lower() not in codes:
        raise InputError(f"SimBench has no grid {code!r}; {suggestion(code, codes.values())}")
    net = simbench.get_simbench_net(codes[code.lower()])
    # simbench leaves the type empty, and pandapower then ignores the tap's position.
    untyped = net.trafo.tap_changer_type.isna() & net.trafo.tap_pos.notna()
    net.trafo.loc[untyped, "tap_changer_type"] = "Ratio"
    return net


def _json(path: Path) -> Net:
    import pandapower

    return pandapower.from_json_string(read_text(path), convert=True)


def _excel(path: Path) -> Net:
    require("openpyxl")
    import pandapower

    return pandapower.from_excel(str(path))


def _matpower(path: Path) -> Net:
    from dli.grid.balanced.conversion import to_network

    case = read_case(path)
    net = to_network(case)
    net[CASE] = case
    return net


def _require_numbers(net: Net, path: Path) -> None:
    """The power flow would fail on these too, but without saying where."""
    for name in ("sn_mva", "f_hz"):
        if not _is_number(net[name]):
            raise InputError(f"{name} is {net[name]!r}; give a number", file=path)
    for name, columns in _NEEDED.items():
        table = net[name]
        if not len(table):
            continue
        absent = [column for column in ("in_service", *columns) if column not in table]
        if absent or not all(map(_is_number, table.index)):
            fault = f"has no column {listing(absent)}" if absent else "has a row without an index"
            message = f"the table {name} {fault}; keep it as pandapower writes it"
            raise InputError(message, file=path)
        for column in columns:
            for index, value in table[column][table.in_service.astype(bool)].items():
                if not _is_number(value):
                    message = f"{column} of {name} {index} is {value!r}; give a number"
                    raise InputError(message, file=path)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


_READERS = {".json": _json, ".xlsx": _excel, ".m": _matpower, ".mat": _matpower}
