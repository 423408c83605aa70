"""pandapower's AC power flow, and its derivatives."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandapower
from scipy import sparse
from scipy.sparse.linalg import splu

from dli.errors import InputError
from dli.grid.balanced.conversion import START_VA, START_VM
from dli.grid.balanced.formats import Net
from dli.numerics.arrays import Indices, Matrix, Phasors, Vector

LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")
GENERATION = ("sgen", "gen", "asymmetric_sgen")
# What a period sets, in this order, and in each table by rising index. The profiles that earlier
# releases stored end after `FIRST_POWERS`.
FIRST_POWERS = (
    *(("load", "p_mw"), ("load", "q_mvar")),
    *(("sgen", "p_mw"), ("gen", "p_mw"), ("storage", "p_mw")),
)
POWERS = (
    *FIRST_POWERS,
    ("motor", "pn_mech_mw"),
    *product(("asymmetric_load", "asymmetric_sgen"), ("p_a_mw", "p_b_mw", "p_c_mw")),
    *product(("asymmetric_load",), ("q_a_mvar", "q_b_mvar", "q_c_mvar")),
    *product(("ward", "xward"), ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")),
)
_CONVERTERS = ("svc", "ssc", "tcsc", "vsc")
# The largest mismatch of power, in p.u., that may pass for a solution.
_LOOSEST_TOLERANCE = 1e-5


def solve(net: Net) -> None:
    """Fill `net`'s result tables, or raise `InputError`."""
    options: dict[str, Any] = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
    if START_VM in net.bus:
        # As lists, since pandapower fails on a series where a network has auxiliary buses.
        vm, va = net.bus[START_VM].tolist(), net.bus[START_VA].tolist()
        options |= {"init_vm_pu": vm, "init_va_degree": va}
    try:
        try:
            pandapower.runpp(net, **options)
        except pandapower.LoadflowNotConverged:
            # Beside a branch of almost no impedance, rounding alone exceeds the usual tolerance.
            rounding = 10 * np.finfo(float).eps * abs(net._ppc["internal"]["Ybus"]).max()
            pandapower.runpp(net, tolerance_mva=min(rounding, _LOOSEST_TOLERANCE), **options)
    except pandapower.LoadflowNotConverged:
        raise InputError(
            "the AC power flow does not converge; check the powers and impedances and "
            "their units, for instance with pandapower's diagnostic"
        ) from None
    except Exception as error:  # A missing slack is a UserWarning, a zero impedance any of several.
        raise InputError(f"the AC power flow fails: {error!s:.200}") from error


def in_service(net: Net, name: str) -> Any:
    table = net.get(name, ())
    return table[table.in_service.astype(bool)] if len(table) else table


def depends_on_voltage(net: Net) -> bool:
    """Whether a load or a FACTS device changes its power with the voltage."""
    loads = in_service(net, "load").filter(like="const_")
    return bool(loads.to_numpy().any()) or any(len(in_service(net, name)) for name in _CONVERTERS)


def supplied_buses(net: Net) -> list[int]:
    """After a power flow."""
    return sorted(map(int, net.res_bus.vm_pu.dropna().index))


def powers_of(net: Net) -> Vector:
    return np.concatenate(
        [net[table][column].sort_index().to_numpy(float) for table, column in POWERS]
    )


def mva_per_unit(table: Any, column: str) -> Phasors:
    """The P + jQ of each element, for a value of 1 in this column of `POWERS`."""
    scaling = np.asarray(table.get("scaling", np.ones(len(table))), float)
    if column == "pn_mech_mw":
        electric = scaling * np.asarray(table.loading_percent / table.efficiency_percent, float)
        return np.asarray(electric * (1 + 1j * np.tan(np.arccos(table.cos_phi.to_numpy(float)))))
    return np.asarray(scaling * (1j if column.endswith("mvar") else 1), complex)


def set_powers(net: Net, powers: Vector) -> None:
    """The reverse of `powers_of`."""
    start = 0
    for name, column in POWERS:
        table = net[name]
        table[column] = powers[start : start + len(table)][np.argsort(np.argsort(table.index))]
        start += len(table)


def solved_case(net: Net) -> dict[str, Any]:
    """The last power flow in pandapower's own numbering, with `V`, `Ybus`, `Yf` and `Yt`."""
    case: dict[str, Any] = net._ppc["internal"]
    if "V" not in case:
        raise InputError("nothing to control: every bus has a supply that holds its voltage")
    return case


def places(net: Net, buses: Sequence[int]) -> Indices:
    """Where `solved_case` has these buses."""
    return np.asarray(net._pd2ppc_lookups["bus"][list(buses)])


def voltage_derivatives(case: dict[str, Any], at: Indices) -> tuple[Matrix, Matrix]:
    """∂θ and ∂|V| of all buses, per MW and per Mvar that is fed in at each of `at` in turn."""
    count, agents = len(case["V"]), np.arange(len(at))
    free = unknowns(case)
    injected = np.zeros((2 * count, 2 * len(agents)))
    injected[at, 2 * agents] = injected[count + at, 2 * agents + 1] = 1 / case["baseMVA"]
    moved = np.zeros_like(injected)
    moved[free] = splu(jacobian(case["Ybus"], case["V"], free)).solve(injected[free])
    return moved[:count], moved[count:]


def unknowns(case: dict[str, Any]) -> Indices:
    """Among all angles and then all magnitudes. The equations for P and Q have the same places."""
    return np.concatenate([case["pv"], case["pq"], len(case["V"]) + case["pq"]])


def jacobian(admittance: Net, voltages: Net, free: Indices) -> Net:
    """∂(P, Q)/∂(θ, |V|) for these `unknowns`, from S = V ∘ conj(Y V)."""
    through = sparse.diags_array(voltages) @ sparse.csr_array(admittance).conj()
    through = through @ sparse.diags_array(voltages.conj())
    own = sparse.diags_array(voltages * (admittance @ voltages).conj())
    by_angle = 1j * (own - through)
    by_magnitude = (own + through) @ sparse.diags_array(1 / np.abs(voltages))
    blocks = [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]]
    return sparse.block_array(blocks, format="csr")[free][:, free].tocsc()
