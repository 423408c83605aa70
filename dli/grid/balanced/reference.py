"""A second power flow for MATPOWER cases, against which each conversion is checked.

It is Newton's method in rectangular coordinates on the case's own tables, with the branch model of
MATPOWER's manual. It must share no code with `dli.grid.balanced.conversion` or with pandapower.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from dli.errors import InputError
from dli.grid.balanced.matpower import Case

_ITERATIONS = 40
# The iteration ends once no voltage moves by more than this, in p.u.
_TOLERANCE = 1e-9
AGREEMENT_PU = 1e-6


def require_agreement(case: Case, voltages: Mapping[int, float]) -> None:
    """Raise `InputError` unless these p.u., by bus number, are the case's own."""
    reference = reference_voltages(case)
    if reference is None:
        raise InputError(
            "the conversion cannot be checked, as a second power flow does not converge; put a "
            "solution into the columns VM and VA of mpc.bus"
        )
    for bus in sorted(reference.keys() | voltages.keys()):
        ours, theirs = voltages.get(bus, 0.0), reference.get(bus, 0.0)
        if abs(ours - theirs) > AGREEMENT_PU:
            raise InputError(
                f"dli cannot convert this case faithfully: bus {bus} gets {ours:.6f} p.u., and "
                f"{theirs:.6f} in a power flow on the case's own tables"
            )


def reference_voltages(case: Case) -> dict[int, float] | None:
    """The p.u. of each supplied bus by its number, or None if the iteration does not converge."""
    bus, row_of = case.bus, {number: row for row, number in enumerate(case.bus[:, 0])}
    admittance = _admittance(case, row_of)
    power = -(bus[:, 2] + 1j * bus[:, 3])
    magnitude, kind = np.where(bus[:, 7] > 0, bus[:, 7], 1.0), np.ones(len(bus))
    for generator in case.gen[case.gen[:, 7] > 0]:
        row = row_of[generator[0]]
        power[row] += generator[1] + 1j * generator[2]
        if bus[row, 1] in (2, 3):
            magnitude[row], kind[row] = generator[5], bus[row, 1]
    if not (kind == 3).any():
        kind[np.flatnonzero(kind == 2)[:1]] = 3
    _, island = connected_components(abs(admittance), directed=False)
    supplied = np.isin(island, island[kind == 3])
    start = magnitude * np.exp(1j * np.radians(bus[:, 8]))
    free = np.flatnonzero(supplied & (kind != 3))
    voltage = _newton(admittance, power / case.base_mva, start, free, kind[free] == 2)
    if voltage is None:
        return None
    return {int(bus[row, 0]): float(abs(voltage[row])) for row in np.flatnonzero(supplied)}


def _admittance(case: Case, row_of: dict[float, int]) -> Any:
    isolated = case.bus[case.bus[:, 1] == 4, 0]
    live = (case.branch[:, 10] != 0) & ~np.isin(case.branch[:, :2], isolated).any(axis=1)
    branch = case.branch[live]
    f, t = (np.array([row_of[number] for number in branch[:, end]], int) for end in (0, 1))
    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    own, every = series + 0.5j * branch[:, 4], np.arange(len(case.bus))
    shunt = (case.bus[:, 4] + 1j * case.bus[:, 5]) / case.base_mva
    values = np.concatenate([own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own, shunt])
    places = np.concatenate([f, f, t, t, every]), np.concatenate([f, t, f, t, every])
    return sparse.csr_array((values, places), shape=(len(every), len(every)))


def _newton(admittance: Any, power: Any, start: Any, free: Any, held: Any) -> Any:
    """Each free bus has an equation for P, and one for Q or, where it is `held`, for |V|²."""
    diagonal, voltage = sparse.diags_array, start.copy()
    within, loose = admittance[free][:, free].conj(), diagonal(1.0 * ~held)
    for _ in range(_ITERATIONS):
        v, current = voltage[free], (admittance @ voltage)[free].conj()
        mismatch = v * current - power[free]
        second = np.where(held, abs(v) ** 2 - abs(start[free]) ** 2, mismatch.imag)
        by_real = diagonal(current) + diagonal(v) @ within
        by_imag = 1j * (diagonal(current) - diagonal(v) @ within)
        lower_left = loose @ by_real.imag + diagonal(2 * held * v.real)
        lower_right = loose @ by_imag.imag + diagonal(2 * held * v.imag)
        jacobian = sparse.block_array([[by_real.real, by_imag.real], [lower_left, lower_right]])
        step = spsolve(jacobian.tocsc(), -np.concatenate([mismatch.real, second]))
        voltage[free] += step[: len(free)] + 1j * step[len(free) :]
        if np.abs(step).max(initial=0) < _TOLERANCE:
            return voltage
    return None
