"""A pandapower network's branches, and their currents as shares of their ratings."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.topology import create_nxgraph
from scipy import sparse

from dli.grid.balanced.flow import solved_case
from dli.grid.balanced.formats import Net
from dli.grid.model import Branch
from dli.numerics.arrays import Matrix, Phasors

_WINDINGS = ("hv", "mv", "lv")


class _Terminal(NamedTuple):
    branch: str
    # Among all branches of pandapower's own case.
    row: int
    # 0 for the branch's start, and 1 for its end.
    side: int
    bus: int
    rated_ka: float


class Branches:
    """Made after a power flow. A branch's largest loading is pandapower's `loading_percent`."""

    def __init__(self, net: Net, buses: Sequence[int]) -> None:
        graph = create_nxgraph(net, respect_switches=True).subgraph(buses)
        self.all = tuple(
            Branch(f"{kind} {index}", str(a), str(b))
            for a, b, (kind, index) in sorted(graph.edges(keys=True), key=lambda edge: edge[2])
        )
        number = {branch.name: at for at, branch in enumerate(self.all)}
        case = solved_case(net)
        live, kv = case["branch_is"], net.bus.vn_kv.to_dict()
        rated = [
            each
            for each in _terminals(net)
            if each.branch in number and live[each.row] and 0 < each.rated_ka < math.inf
        ]
        self.terminals = np.array([number[each.branch] for each in rated], np.int64)
        rows = (np.cumsum(live) - 1)[[each.row for each in rated]]
        sides = np.array([each.side for each in rated], np.int64)
        rated_mva = np.array([math.sqrt(3) * kv[each.bus] * each.rated_ka for each in rated])
        self._scale = case["baseMVA"] / rated_mva
        # Each terminal's bus, and the matrix that gives its current.
        self._at = case["branch"][rows, np.where(sides, T_BUS, F_BUS)].real.astype(np.int64)
        both = sparse.csr_array(sparse.vstack([case["Yf"], case["Yt"]]))
        self._admittance = both[rows + sides * len(case["branch"])]

    def currents(self, case: dict[str, Any]) -> Phasors:
        """As in `Reading`."""
        return np.asarray(self._turn(case) * (self._admittance @ case["V"]).conj())

    def derivatives(self, case: dict[str, Any], angles: Matrix, magnitudes: Matrix) -> Phasors:
        """Those of `currents`, from those of the buses' voltages."""
        v = case["V"][:, np.newaxis]
        moved = self._admittance @ (v * (1j * angles + magnitudes / np.abs(v)))
        turned = 1j * angles[self._at] * self.currents(case)[:, np.newaxis]
        return np.asarray(self._turn(case)[:, np.newaxis] * moved.conj() + turned)

    def _turn(self, case: dict[str, Any]) -> Phasors:
        """What turns and scales conj(I) at each terminal."""
        return np.asarray(self._scale * np.exp(1j * np.angle(case["V"][self._at])))


def _terminals(net: Net) -> Iterator[_Terminal]:
    first = {name: start for name, (start, _) in net._pd2ppc_lookups["branch"].items()}
    for at, line in enumerate(net.line.itertuples()):
        ka = line.max_i_ka * line.df * line.parallel
        for side, bus in enumerate((line.from_bus, line.to_bus)):
            yield _Terminal(f"line {line.Index}", first["line"] + at, side, bus, ka)
    for at, (index, trafo) in enumerate(net.trafo.iterrows()):
        for side, winding in enumerate(_WINDINGS[::2]):
            bus, kv = trafo[f"{winding}_bus"], trafo[f"vn_{winding}_kv"]
            ka = trafo.sn_mva * trafo.df * trafo.parallel / (math.sqrt(3) * kv)
            yield _Terminal(f"trafo {index}", first["trafo"] + at, side, bus, ka)
    # Each winding is a branch to a star point, which only the first has at its end.
    for at, (index, trafo) in enumerate(net.trafo3w.iterrows()):
        for number, winding in enumerate(_WINDINGS):
            bus, kv = trafo[f"{winding}_bus"], trafo[f"vn_{winding}_kv"]
            row = first["trafo3w"] + number * len(net.trafo3w) + at
            ka = trafo[f"sn_{winding}_mva"] / (math.sqrt(3) * kv)
            yield _Terminal(f"trafo3w {index}", row, min(number, 1), bus, ka)
