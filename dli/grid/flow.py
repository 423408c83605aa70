"""The AC power flow of a grid whose agents are known, and its derivatives."""

from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
import pandapower
from pandapower.topology import create_nxgraph
from scipy import sparse
from scipy.sparse.linalg import splu

from dli.errors import InputError, listing
from dli.grid.conversion import START_VA, START_VM
from dli.grid.formats import Net
from dli.numerics.arrays import Matrix, Vector

# The column of `net.sgen` that holds a generator's agent id, or nothing.
AGENT = "dli_agent"
# What a period sets, in this order, and in each table by rising index.
POWERS = (
    ("load", "p_mw"),
    ("load", "q_mvar"),
    ("sgen", "p_mw"),
    ("gen", "p_mw"),
    ("storage", "p_mw"),
)
# The largest mismatch of power, in p.u., that may pass for a solution.
_LOOSEST_TOLERANCE = 1e-5


def solve(net: Net, when: str = "") -> None:
    """Fill `net`'s result tables, or raise `InputError`."""
    options = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
    if START_VM in net.bus:
        options |= {"init_vm_pu": net.bus[START_VM], "init_va_degree": net.bus[START_VA]}
    try:
        try:
            pandapower.runpp(net, **options)
        except pandapower.LoadflowNotConverged:
            # Beside a branch of almost no impedance, rounding alone exceeds the usual tolerance.
            rounding = 10 * np.finfo(float).eps * abs(net._ppc["internal"]["Ybus"]).max()
            pandapower.runpp(net, tolerance_mva=min(rounding, _LOOSEST_TOLERANCE), **options)
    except pandapower.LoadflowNotConverged:
        raise InputError(
            f"the AC power flow does not converge{when}; check the powers and impedances and "
            "their units, for instance with pandapower's diagnostic"
        ) from None
    except Exception as error:  # A missing slack is a UserWarning, a zero impedance any of several.
        raise InputError(f"the AC power flow fails{when}: {error!s:.200}") from error


def supplied_buses(net: Net) -> list[int]:
    """After a power flow."""
    return sorted(map(int, net.res_bus.vm_pu.dropna().index))


def lines_between(net: Net, buses: Sequence[int]) -> list[tuple[int, int]]:
    """Lines, transformers and closed switches. Separate supplies count as one hop apart."""
    graph = create_nxgraph(net, respect_switches=True, multi=False).subgraph(buses)
    slacks = [
        *net.ext_grid.bus[net.ext_grid.in_service],
        *net.gen.bus[net.gen.in_service & net.gen.slack],
    ]
    islands = nx.connected_components(graph)
    heads = sorted(min(island.intersection(slacks) or island) for island in islands)
    pairs = {(int(min(pair)), int(max(pair))) for pair in (*graph.edges, *pairwise(heads))}
    return sorted((a, b) for a, b in pairs if a != b)


def powers_of(net: Net) -> Vector:
    return np.concatenate(
        [net[table][column].sort_index().to_numpy(float) for table, column in POWERS]
    )


class Grid:
    """A network with the `AGENT` column, its periods' powers, and the buses to watch."""

    def __init__(self, net: Net, ids: Sequence[str], buses: Sequence[int], periods: Matrix) -> None:
        self._net, self._buses, self._periods = net, list(buses), periods
        rows = {name: row for row, name in net.sgen.get(AGENT, {}).items()}
        if strangers := [name for name in ids if name not in rows]:
            raise InputError(f"the grid has no generator for the agents {listing(strangers)}")
        if strangers := [str(bus) for bus in buses if bus not in net.bus.index]:
            raise InputError(f"the grid has no buses {listing(strangers)}")
        self._rows = [rows[name] for name in ids]
        self._q_mvar = net.sgen.q_mvar[self._rows].to_numpy(float)

    def __len__(self) -> int:
        return len(self._periods)

    def available(self, period: int) -> Vector:
        self._enter(period)
        return np.array(self._net.sgen.p_mw[self._rows], np.float64)

    def voltages(self, period: int, u: Vector | None = None) -> Vector:
        """With each agent's (ΔP, ΔQ) in `u` applied."""
        net, changes = self._net, np.zeros(2 * len(self._rows)) if u is None else u
        powers = self.available(period) + changes[0::2]
        net.sgen.loc[self._rows, "p_mw"] = powers
        net.sgen.loc[self._rows, "q_mvar"] = self._q_mvar + changes[1::2]
        when = f" in period {period + 1}" if len(self) > 1 else ""
        solve(net, when + (" with the generators' decisions" if changes.any() else ""))
        return np.array(net.res_bus.vm_pu[self._buses], np.float64)

    def linearised(self, period: int, u: Vector | None = None) -> tuple[Vector, Matrix]:
        """The baseline and sensitivity of the tangent to the voltages at `u`."""
        voltages, slope = self.voltages(period, u), self._sensitivity()
        return (voltages if u is None else voltages - slope @ u), slope

    def _sensitivity(self) -> Matrix:
        """∂V/∂u in p.u. per MW and per Mvar, from the last power flow's Jacobian."""
        case, place = self._net._ppc["internal"], self._net._pd2ppc_lookups["bus"]
        if not len(case.get("pq", ())):
            return np.zeros((len(self._buses), 2 * len(self._rows)))
        count, agents = len(case["V"]), np.arange(len(self._rows))
        # Unknowns are angles then magnitudes, and equations are P then Q.
        free = np.concatenate([case["pv"], case["pq"], count + case["pq"]])
        injected = np.zeros((2 * count, 2 * len(agents)))
        at = place[self._net.sgen.bus[self._rows].to_numpy(int)]
        injected[at, 2 * agents] = injected[count + at, 2 * agents + 1] = 1 / case["baseMVA"]
        moved = np.zeros_like(injected)
        jacobian = _jacobian(case["Ybus"], case["V"])[free][:, free]
        moved[free] = splu(jacobian.tocsc()).solve(injected[free])
        return np.asarray(moved[count + place[self._buses]])

    def _enter(self, period: int) -> None:
        start = 0
        for name, column in POWERS:
            table = self._net[name]
            values = self._periods[period, start : start + len(table)]
            table[column] = values[np.argsort(np.argsort(table.index))]
            start += len(table)


def _jacobian(admittance: Net, voltages: Net) -> Net:
    """∂(P, Q)/∂(θ, |V|), from S = V ∘ conj(Y V)."""
    through = sparse.diags_array(voltages) @ sparse.csr_array(admittance).conj()
    through = through @ sparse.diags_array(voltages.conj())
    own = sparse.diags_array(voltages * (admittance @ voltages).conj())
    by_angle = 1j * (own - through)
    by_magnitude = (own + through) @ sparse.diags_array(1 / np.abs(voltages))
    blocks = [[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]]
    return sparse.block_array(blocks, format="csr")
