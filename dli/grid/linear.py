"""The linear model of a grid, and the penalty that holds its voltages in the band."""

import math
from dataclasses import replace

import numpy as np

from dli.errors import InputError
from dli.grid.central import optimum
from dli.grid.flow import Grid
from dli.numerics.arrays import Matrix, Vector
from dli.problems.inverters import Period

# A penalty always leaves some excess, and the steps needed grow as one over it.
EXCESS_PU = 0.001
# Reactive power wastes no energy, so it is the cheaper; but the steps needed grow as it cheapens.
REACTIVE_COST = 0.25
# A stiffer penalty than this would take tens of thousands of steps.
_MOST_DIVISION = 2000
_PASSES = 3
_ROUGHLY = 1e-2


def linearise(
    grid: Grid, generators: Matrix, before: Matrix, v_min: float, v_max: float
) -> list[Period]:
    """Periods whose voltages agree with the AC power flow where their optimum lies.

    `before` has each period's uncontrolled voltages. All share the sensitivities and the
    penalty of the one that is furthest out of the band.
    """
    worst = int(np.maximum(before - v_max, v_min - before).max(axis=1).argmax())
    (_, sensitivity), available = grid.linearised(worst), grid.available(worst)
    model = Period(
        sensitivity, before[worst], v_min, v_max, generators, available, REACTIVE_COST, 0
    )
    for _ in range(_PASSES):
        model, u = _with_penalty(model)
        if not u.any():
            break
        baseline, sensitivity = grid.linearised(worst, u)
        model = replace(model, baseline=baseline, sensitivity=sensitivity)
    periods = []
    for at, voltages in enumerate(before):
        period = replace(model, baseline=voltages, available=grid.available(at))
        if at != worst and (u := optimum(period, tolerance=_ROUGHLY)).any():
            period = replace(period, baseline=grid.voltages(at, u) - period.sensitivity @ u)
        periods.append(model if at == worst else period)
    return periods


def _with_penalty(period: Period) -> tuple[Period, Vector]:
    """The least penalty that leaves `EXCESS_PU` or past which little changes, and its optimum."""
    # Were a bus alone out of the band, ρ would divide its excess by 1 + 2ρ · reach.
    reach = np.square(period.sensitivity) @ (1 / period.weights)
    if not reach.any():
        raise InputError("nothing to control: every generator stands where the voltage is held")
    u = np.zeros_like(period.weights)
    pressed = reach[period.excess(u) != 0]
    most = _MOST_DIVISION / (2 * reach.max())
    penalty = min(0.5 / pressed.max(), most) if pressed.any() else 10 / reach.max()
    left = []
    while True:
        period = replace(period, penalty=float(f"{penalty:.3g}"))
        u = optimum(period, u, _ROUGHLY)
        left.append(period.excess(u))
        stalled = len(left) > 4 and np.abs(left[-5] - left[-1]).max() < EXCESS_PU / 2
        if period.violation(u) <= EXCESS_PU or stalled or penalty >= most:
            return period, u
        penalty *= math.sqrt(2)
