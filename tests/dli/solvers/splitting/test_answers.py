"""`dli.coupled` and `dli.consensus` against central solvers."""

import cvxpy as cp
import numpy as np
import pytest

import dli
from benchmarks import problems
from dli.sets import Ball, Box
from tests.dli.solvers.splitting.cases import KINDS, programme
from tests.processes import EXAMPLES


def solve(problem, agents=3, **sections):
    sections["control"] = {"solver": "splitting", **sections.get("control", {})}
    return dli.simulate(dli.build({"kind": "path"}, problem, agents={"count": agents}, **sections))


def solved(case):
    run = dli.simulate(case.scenario())
    assert run.status == "converged"
    assert case.distance(run.u) < 1e-6
    return run.summary["steps"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("form", "seeds"), [("prox", 8), ("cost", 1), ("model", 1)])
def test_seeded_programmes_get_the_central_answer(kind, form, seeds):
    for seed in range(seeds):
        stated = programme(seed, kind)
        run = dli.simulate(stated.scenario(form))
        assert run.status == "converged", seed
        assert max(stated.errors(run)) < 1e-6, seed
        best, x = stated.central()[1], stated.decisions(run)
        cost = stated.q.ravel() @ x**2 / 2 + stated.c.ravel() @ x
        assert run.summary["objective"] == pytest.approx(cost * stated.money, rel=1e-9), seed
        if stated.q.all():
            assert np.linalg.norm(stated.decisions(run) - best) < 1e-6 * np.linalg.norm(best), seed


@pytest.mark.parametrize("seed", range(4))
def test_the_prices_are_the_central_multipliers(seed):
    stated = programme(seed, "plain")
    run = dli.simulate(stated.scenario())
    assert run.prices == pytest.approx(stated.central()[2], abs=1e-5)


@pytest.mark.parametrize("unit", [1e6, 1, 1e-3], ids=["W", "MW", "GW"])
def test_dispatch_takes_few_steps_in_any_unit(unit):
    assert solved(problems.dispatch(unit=unit)) <= 30


def test_vehicles_take_few_steps():
    steps = [solved(problems.vehicles(seed)) for seed in range(8)]
    assert np.median(steps) <= 60
    assert max(steps) <= 250


def test_a_shared_model_takes_few_steps():
    random = np.random.default_rng(0)
    samples = random.normal(size=(400, 10)) @ random.normal(size=(10, 10))
    labels = samples[:, 0] + random.normal(size=400) > 0
    assert solved(problems.shared_model(samples, labels)) <= 40


def test_a_market_with_capacities_takes_few_steps(tmp_path):
    assert solved(problems.cournot(folder=tmp_path)) <= 50


@pytest.mark.parametrize(
    "assembly",
    [
        {"method": "dli"},
        {"method": "dli", "rounds": 10},
        {"method": "chebyshev"},
        {"method": "flood", "rounds": 1},
    ],
    ids=str,
)
def test_inexact_replicas_reach_the_same_answer_in_other_units_too(assembly):
    stated = programme(1, "plain")
    stated.units *= 1e6
    scenario = stated.scenario(assembly=assembly)
    said = {each.topic: each.text for each in dli.plan(scenario).statements}
    assert said["update"].startswith("Plain Douglas-Rachford")
    run = dli.simulate(scenario)
    assert run.status == "converged"
    assert stated.decisions(run) == pytest.approx(stated.central()[1], abs=2e-6)
    assert (run.steps["error"] <= run.steps["error_bound"]).all()


def test_the_results_hold_the_decisions_alone():
    run = solve(dli.coupled(lambda i, x: (i + 1) * x @ x, equal_to=[11, 22]))
    assert run.u == pytest.approx([6, 12, 3, 6, 2, 4])
    assert run.prices == pytest.approx([-12, -24])
    assert (run.replicas.shape, run.trajectory.shape[1], run.summary["dimension"]) == ((3, 6), 6, 6)
    assert run.blocks["1"] == pytest.approx([3, 6])
    assert run.steps["residual"][-1] <= 1e-7 < run.steps["residual"][-2]


def test_a_logarithmic_utility_is_never_asked_outside_its_domain_for_good():
    run = solve(dli.coupled(lambda i, x: -(i + 1) * np.log(x), sets=Box(0), at_most=12))
    assert run.u == pytest.approx([2, 4, 6], rel=1e-6)


@pytest.mark.parametrize("form", ["cost", "model"])
def test_a_problem_with_nothing_to_do_converges_at_zero(form):
    def model(i):
        x = cp.Variable()
        return x, x**2, [cp.abs(x) <= 1]

    part = {"model": model} if form == "model" else {"cost": lambda i, x: x**2}
    run = solve(dli.coupled(**part, at_most=5))
    assert run.status == "converged"
    assert run.u == pytest.approx(0, abs=1e-8)


def test_a_costly_last_resort_is_not_taken_for_infeasibility():
    costs = [1, 2, 1e6]
    run = solve(dli.coupled(lambda i, x: costs[i] * x, sets=Box(0, 10), at_least=20.5))
    assert run.u == pytest.approx([10, 10, 0.5], abs=1e-5)
    assert run.prices == pytest.approx([-1e6], rel=1e-6)


def test_a_consensus_keeps_to_every_agents_set():
    goals = np.array([[3.0, 0], [0, 4], [3, 5]])
    sets = [Ball(2), Box(-9, [9, 1]), Box()]
    run = solve(dli.consensus(lambda i, w: np.sum((w - goals[i]) ** 2), sets=sets))
    assert all(copy == pytest.approx([3**0.5, 1], abs=1e-6) for copy in run.blocks.values())


def test_a_model_keeps_its_other_variables_private():
    def battery(i):
        power, stored = cp.Variable(4), cp.Variable(5)
        moves = [stored[1:] == stored[:-1] + power, stored[0] == 0, stored[-1] == i + 1]
        return power, np.array([1, 3, 2, 4]) @ power + cp.norm1(power), [*moves, stored >= 0]

    parts = list(map(battery, range(3)))
    limits = [sum(power for power, _, _ in parts) <= 2.5, *(c for _, _, cs in parts for c in cs)]
    least = cp.Problem(cp.Minimize(sum(cost for _, cost, _ in parts)), limits).solve(cp.HIGHS)
    run = solve(dli.coupled(model=battery, at_most=[2.5] * 4))
    assert run.summary["objective"] == pytest.approx(least, rel=1e-6)


def test_the_decisions_follow_a_limit_that_changes_with_the_step():
    problem = dli.coupled(lambda i, x: x**2, equal_to=lambda step: 3 if step < 40 else 6)
    run = solve(problem, control={"steps": 80})
    assert run.status == "completed"
    assert run.trajectory[[40, 80]] == pytest.approx(np.array([[1] * 3, [2] * 3]), abs=1e-6)


def test_an_asymmetric_game_reaches_its_variational_equilibrium(tmp_path):
    code = tmp_path / "player.py"
    code.write_text(
        "def cost(i, u, row, c):\n    return u[i] * (u @ row - row[i] * u[i] / 2 + c)\n"
    )
    matrix, offset = np.array([[2, 3, 0], [-2, 1, 1], [1, -1, 3]]), np.array([-9.0, -4, -6])
    players = [
        {"id": name, "cost": f"{code}:cost", "params": {"row": row, "c": c}}
        for name, row, c in zip("abc", matrix, offset, strict=True)
    ]
    game = {"kind": "game", "players": players, "usage": [1, 2, 1], "at_most": 1}
    scenario = dli.load(dli.build({"kind": "path"}, game).save(tmp_path / "saved"))
    run = dli.simulate(scenario)
    # Every player faces the same price: M u + c + λ a = 0, with the limit met exactly.
    usage = np.array([[1, 2, 1]])
    *best, price = np.linalg.solve(np.block([[matrix, usage.T], [usage, 0]]), [*-offset, 1])
    assert price > 0
    assert [*run.u, *run.prices] == pytest.approx([*best, price], abs=1e-5)


def test_a_changing_cost_is_followed_after_the_residual_has_been_zero():
    def cost(i, x, step):
        return (x[0] - 11 * (step >= 5)) ** 2

    run = solve(dli.coupled(cost, sets=Box(0, 11), at_most=18), control={"steps": 400})
    assert run.steps["residual"][4] == 0
    assert run.u == pytest.approx([6, 6, 6], abs=1e-4)


def test_rooms_that_start_warm_are_heated_once_they_have_cooled(tmp_path):
    for path in EXAMPLES.glob("rooms.*"):
        (tmp_path / path.name).write_text(path.read_text().replace("15.0))", "26.0))"))
    hall = dli.simulate(tmp_path / "rooms.yaml").measured["hall"][:, 0]
    assert hall[0] > 24
    assert hall[55] == pytest.approx(20, abs=0.5)
