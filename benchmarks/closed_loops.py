"""Closed loops, judged at the plant against central control."""

import statistics
import time

import cvxpy as cp
import networkx as nx
import numpy as np

import dli
from benchmarks import hard, shares
from benchmarks.harness import Bench, row, verdict

HOMES, AHEAD, TRANSFORMER = 8, 16, 24.0
_HOURS = 15 + np.arange(80) / 4
_EVENING = np.exp(-(((_HOURS - 19) / 2) ** 2))
_TARIFF, _LOAD = 0.25 + 0.15 * _EVENING - 0.002 * (_HOURS - 15), 0.3 + 1.2 * _EVENING
# A plan is the battery's charging and discharging, the heat pump and the car, for each slot ahead.
_DRAW = np.kron([1, -1, 1, 1], np.eye(AHEAD))


def homes(samples=40):
    """Homes with a battery, a heat pump and a car behind one transformer, in quarter-hours.

    Gives the highest load, the bill and the processor time: of dli, and of central control.
    """
    random = np.random.default_rng(0)
    arrives = random.integers(2, 18, HOMES)
    leaves, needs = arrives + random.integers(12, 20, HOMES), random.uniform(5, 12, HOMES)

    def model(i, step, measured):
        ahead, plan = step + np.arange(AHEAD), cp.Variable((4, AHEAD), nonneg=True)
        charge, discharge, heat, car = plan
        energy = measured[0] + cp.cumsum(0.95 * charge - discharge / 0.95) / 4
        celsius = measured[1] + cp.cumsum(3 * heat - 3.2) / 40
        plugged = (arrives[i] <= step) & (ahead < leaves[i])
        cost = _TARIFF[ahead] @ (charge - discharge + heat + car) / 4 - 0.24 * energy[-1]
        cost += cp.sum(cp.pos(20 - celsius)) + 2 * cp.pos(measured[2] - cp.sum(car) / 4)
        limits = [plan[:2] <= 5, heat <= 3, car <= 11 * plugged, energy >= 0, energy <= 10]
        limits += [celsius <= 23, discharge <= _LOAD[ahead] + heat + car]
        return cp.vec(plan, order="C"), cost, limits

    def room(step):
        return TRANSFORMER - HOMES * _LOAD[step : step + AHEAD]

    def respond(step, plans, state):
        if step:
            charge, discharge, heat, car = np.array(plans)[:, ::AHEAD].T
            loads.append((charge - discharge + heat + car).sum() + HOMES * _LOAD[step - 1])
            gains = 0.95 * charge - discharge / 0.95, (3 * heat - 3.2) / 10, -car
            state = (state + np.column_stack(gains) / 4).clip(0, [10, np.inf, np.inf])
            state[:, 2] += needs * (arrives == step)
        return state, state

    def result(began):
        return max(loads), _TARIFF[:samples] @ loads / 4, time.process_time() - began

    first, loads, began = np.tile([5.0, 20.5, 0], (HOMES, 1)), [], time.process_time()
    problem = dli.coupled(model=model, usage=_DRAW, sizes=4 * AHEAD, at_most=room, fallback=0)
    control = {"steps": samples + 1, "iterations": "auto"}
    dli.simulate(
        dli.build(nx.cycle_graph(HOMES), problem, plant=dli.plant(respond, first), control=control)
    )
    ours, state, loads, began = result(began), first, [], time.process_time()
    for step in range(samples):
        plans, costs, limits = zip(*(model(i, step, state[i]) for i in range(HOMES)), strict=True)
        held = [_DRAW @ sum(plans) <= room(step), *(each for own in limits for each in own)]
        cp.Problem(cp.Minimize(sum(costs)), held).solve(cp.CLARABEL)
        state = respond(step + 1, [plan.value for plan in plans], state)[1]
    return ours, result(began)


def tanks(samples=30, count=4, ahead=8, supply=2.0):
    """Pairs of tanks in series share a pump. Gives the costs of dli and of IPOPT."""
    import casadi as ca

    targets = np.linspace(1, 2.5, count)

    def later(levels, inflow):
        out = [0.4 * (levels[at] + 0.01) ** 0.5 for at in range(2)]
        return levels[0] + inflow - out[0], levels[1] + out[0] - out[1]

    def stage_cost(i, levels, inflow):
        return (levels[1] - targets[i]) ** 2 + 0.1 * inflow**2

    def model(i, measured):
        opti = ca.Opti()
        inflow, levels = opti.variable(ahead), opti.variable(2, ahead)
        for k in range(ahead):
            before = levels[:, k - 1] if k else measured
            opti.subject_to(levels[:, k] == ca.vertcat(*later(before, inflow[k])))
        opti.subject_to([opti.bounded(0, inflow, 1), opti.bounded(0, ca.vec(levels), 4)])
        opti.minimize(sum(stage_cost(i, levels[:, k], inflow[k]) for k in range(ahead)))
        opti.set_initial(levels, 1)
        return inflow, opti

    def respond(step, plans, state):
        if step:
            state = np.array([later(own, plan[0]) for own, plan in zip(state, plans, strict=True)])
            costs.extend(stage_cost(i, state[i], plans[i][0]) for i in range(count))
        return state, state

    state, costs = np.full((count, 2), 0.5), []
    problem = dli.coupled(model=model, sizes=ahead, at_most=supply, fallback=0)
    control = {"steps": samples + 1, "iterations": "auto"}
    dli.simulate(
        dli.build(nx.cycle_graph(count), problem, plant=dli.plant(respond, state), control=control)
    )
    ours, costs = sum(costs), []
    for step in range(samples):
        models = [model(i, state[i]) for i in range(count)]
        limits = np.full(ahead, -np.inf), np.full(ahead, supply)
        plans = hard.by_ipopt(models, [np.eye(ahead)] * count, *limits)[1]
        state = respond(step + 1, plans, state)[1]
    return ours, sum(costs)


def samples(bench: Bench) -> None:
    (peak, bill, seconds), (_, central_bill, central_seconds) = homes()
    row("homes, highest load", f"{peak:.4f} kW", target=verdict("≤ 24", peak <= TRANSFORMER))
    for work, ours, theirs, most in (
        ("homes, the bill", bill, central_bill, 1.001),
        ("homes, processor time", seconds, central_seconds, 8),
        ("tanks, the cost", *tanks(), 1.001),
    ):
        ratio = ours / theirs
        row(
            work,
            f"{ours:.6g}",
            f"central: {theirs:.6g}",
            f"{ratio:.5g}×",
            verdict(f"≤ {most}×", ratio <= most),
        )


def seeded_shares(bench: Bench) -> None:
    guarded = [shares.run(seed) for seed in range(1000)]
    plain = [shares.run(seed, guarded=False) for seed in range(100)]
    for work, results in (("1,000 schedules with a fallback", guarded), ("100 without", plain)):
        settled = [each.settling for each in results if each.settling is not None]
        broken = sum(each.excess > 0 for each in results)
        median = statistics.median(settled)
        ours = f"{broken} broke a limit, {len(settled)} settled, median {median:g} steps"
        row(work, ours, target=verdict("none breaks", not broken) if results is guarded else "")
