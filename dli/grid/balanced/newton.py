"""Many power flows of one network in which only the injected powers change.

pandapower builds its model anew for each, which takes far longer than solving it. This keeps that
model, and the factorised Jacobian for as long as it serves (the chord method).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dli.grid.balanced import flow
from dli.grid.balanced.formats import Net
from dli.numerics.arrays import Phasors, Vector

# Of the last correction, in p.u. and radians.
_TOLERANCE = 1e-10
_ITERATIONS = 40
# The Jacobian is renewed when a correction is more than this share of the one before.
_SLOW = 0.3
# With these options, pandapower changes the equations while it solves them.
_ADAPTIVE_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf", "run_control")
# The part of a ward that is an impedance.
_ADMITTANCES = ("pz_mw", "qz_mvar")


def has_fixed_equations(net: Net) -> bool:
    """Whether the admittances and the injected powers say all about the network."""
    stored = net.get("user_pf_options") or {}
    return not (flow.depends_on_voltage(net) or any(map(stored.get, _ADAPTIVE_OPTIONS)))


class RepeatedFlow:
    """Made after a power flow. Each solution starts from that one, so none depends on the last."""

    def __init__(self, net: Net, supplied: Sequence[int], agent_buses: Sequence[int]) -> None:
        case = flow.solved_case(net)
        self._admittance, self._start = sparse.csr_array(case["Ybus"]), case["V"].copy()
        self._powers, self._injected = flow.powers_of(net), case["Sbus"].copy()
        self._free = flow.unknowns(case)
        self._factors = self._factorised(self._start)
        # From the changes of `flow.POWERS` and then of the agents' Q, to those of each bus.
        buses, weights = list(agent_buses), [1j] * len(agent_buses)
        for name, column in reversed(flow.POWERS):
            table = net[name].sort_index()
            counts = table.in_service.astype(bool) & table.bus.isin(supplied)
            sign = 1 if name in flow.GENERATION else -1
            buses[:0] = table.bus.where(counts, supplied[0]).astype(int)
            weights[:0] = np.where(counts, sign * flow.mva_per_unit(table, column), 0)
        entries = np.array(weights) / case["baseMVA"], (flow.places(net, buses), range(len(buses)))
        self._effects = sparse.csr_array(entries, shape=(len(self._start), len(buses)))
        self._effects.eliminate_zeros()
        columns = [column for name, column in flow.POWERS for _ in net[name].index]
        self._in_admittance = np.isin(columns, _ADMITTANCES)

    def voltages(self, powers: Vector, q_changes: Vector) -> Phasors | None:
        """In the order of `flow.solved_case`. None if the admittances differ, or it diverges."""
        if (powers != self._powers)[self._in_admittance].any():
            return None
        wanted = self._injected + self._effects @ np.concatenate([powers - self._powers, q_changes])
        v, count, factors, last = self._start, len(self._start), self._factors, np.inf
        polar = np.concatenate([np.angle(v), np.abs(v)])
        for _ in range(_ITERATIONS):
            mismatch = wanted - v * (self._admittance @ v).conj()
            correction = factors.solve(np.concatenate([mismatch.real, mismatch.imag])[self._free])
            polar[self._free] += correction
            v, size = polar[count:] * np.exp(1j * polar[:count]), np.abs(correction).max()
            if size < _TOLERANCE:
                return np.asarray(v)
            if not polar[count:].min() > 0:
                break
            if size > _SLOW * last:
                factors = self._factorised(v)
            last = size
        return None

    def _factorised(self, voltages: Phasors) -> Any:
        return splu(flow.jacobian(self._admittance, voltages, self._free))
