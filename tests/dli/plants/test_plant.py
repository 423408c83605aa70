"""A plant in the simulator, against closed loops that are written out in numpy."""

import re
import shutil

import cvxpy as cp
import numpy as np
import pytest

import dli
from dli.sets import Box
from tests.processes import EXAMPLES


def lagging(step, blocks, levels):
    levels = levels / 2 + np.concatenate(blocks) + step / 10
    return levels, levels


def closed(problem, respond=lagging, state=None, steps=6, **sections):
    plant = dli.plant(respond, np.arange(3.0) if state is None else state)
    control = {"steps": steps, "eta": 0.25}
    return dli.build(
        {"kind": "path"}, problem, agents=["a", "b", "c"], plant=plant, control=control, **sections
    )


FEEDBACK = {
    "block_map": dli.problem(lambda i, u, measured: measured - 1),
    "update": dli.problem(update=lambda i, block, u, measured: block - (measured - 1) / 4),
    "cost": dli.penalised(lambda i, u, measured: u[i] * (measured[0] - 1)),
}


@pytest.mark.parametrize("form", FEEDBACK)
def test_each_update_gets_its_own_measurements_of_the_same_steps_decisions(form):
    run = dli.simulate(closed(FEEDBACK[form]))
    u, levels = np.zeros(3), np.arange(3.0)
    for step in range(6):
        levels = levels / 2 + u + step / 10
        u = u - (levels - 1) / 4
        assert [run.measured[name][step, 0] for name in "abc"] == pytest.approx(levels)
        assert run.trajectory[step + 1] == pytest.approx(u)
    assert run.measured_steps.tolist() == list(range(6))
    assert "measured" in run.charts()


def test_a_player_gets_its_own_measurements(tmp_path):
    code = tmp_path / "player.py"
    code.write_text("def cost(i, u, measured):\n    return u[i] * (measured[0] - 1)\n")
    game = {"kind": "game", "players": [{"id": name, "cost": f"{code}:cost"} for name in "abc"]}
    assert dli.simulate(closed(game)).u == pytest.approx(dli.simulate(closed(FEEDBACK["cost"])).u)


def test_a_problem_that_measures_is_not_certified_as_a_fixed_one():
    problem = dli.problem(lambda i, u, measured=None: u[i], lipschitz=1, monotonicity=1)
    scenario = closed(problem)
    assert scenario.problem.steady_from is None
    alone = dli.build({"kind": "path"}, problem, agents={"count": 3})
    assert alone.problem.steady_from == 0


@pytest.mark.parametrize(
    "problem",
    [
        *FEEDBACK.values(),
        dli.coupled(lambda i, x, measured: x @ x, at_most=1),
        dli.coupled(lambda i, x: x @ x, at_most=lambda measured: measured),
    ],
)
def test_measurements_without_a_plant_are_refused_at_load(problem):
    with pytest.raises(dli.InputError, match="takes `measured`, but the scenario has no `plant`"):
        dli.build({"kind": "path"}, problem, agents={"count": 3})


def test_a_parameter_in_the_place_of_u_keeps_its_meaning_whatever_its_name():
    problem = dli.problem(lambda i, measured: measured[i] - len(measured))
    assert dli.simulate(closed(problem, steps=80)).u == pytest.approx(3)


def test_the_state_may_be_anything_that_pickles_and_each_run_begins_afresh():
    def noisy(step, blocks, random):
        return {"c": [], "a": random.normal(), "b": random.normal(size=2)}, random

    scenario = closed(dli.problem(lambda i, u: u[i]), noisy, np.random.default_rng(1), steps=2)
    expected = np.random.default_rng(1).normal(size=(2, 3))
    for run in (dli.simulate(scenario), dli.simulate(scenario)):
        assert np.array_equal(np.hstack(list(run.measured.values())), expected)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda: 1 / 0, r"ZeroDivisionError: division by zero \(test_plant.py"),
        (lambda: [1, 2, 3], r"must return \(measurements, state\)"),
        (lambda: ([1, 2], 0), "2 measurements for 3 agents"),
        (lambda: ({"a": 1, "b": 2, "x": 3}, 0), "are for 'a', 'b', 'x'"),
        (lambda: ([1, np.nan, 3], 0), "agent 'b' measures nan"),
        (lambda: ([1, None, 3], 0), "agent 'b' measures None"),
        (lambda: ([1, 2, [3, 4]], 0), "agent 'c' measures 2 values, and earlier 1"),
        (lambda: ([1, 2, 3], lambda: 0), "state cannot be saved"),
    ],
)
def test_a_plant_that_fails_ends_the_run_with_the_step_and_the_cause(answer, cause):
    def respond(step, blocks, state):
        return answer() if step == 2 else ([1, 2, 3], state)

    run = dli.simulate(closed(FEEDBACK["block_map"], respond))
    assert (run.status, run.summary["steps"]) == ("failed", 2)
    assert re.match(f"the plant failed at step 2: .*{cause}", run.summary["reason"])


@pytest.mark.parametrize("assembly", [{}, {"method": "chebyshev"}], ids=str)
@pytest.mark.parametrize(("limit", "total"), [("at_most", 3), ("at_least", 9), ("equal_to", 6)])
def test_the_tightest_measured_limit_holds_or_the_mean_of_an_equation(assembly, limit, total):
    goal = 0 if limit == "at_least" else 9
    problem = dli.coupled(
        lambda i, x: (x - goal) ** 2, **{limit: lambda measured: measured[0] or None}
    )
    scenario = closed(
        problem, lambda step, blocks, state: ([9, 0, 3], state), 0, 150, assembly=assembly
    )
    run = dli.simulate(scenario)
    assert run.u == pytest.approx(total / 3, abs=1e-4)
    assert (run.steps["error"] <= run.steps["error_bound"]).all()


def test_a_measured_limit_that_cannot_be_met_shows_in_the_verdict():
    problem = dli.coupled(lambda i, x: x**2, sets=Box(0, 1), at_least=lambda measured: measured)
    run = dli.simulate(closed(problem, lambda step, blocks, state: ([5, 0, 0], 0), 0, steps=20))
    assert run.summary["violation"] == pytest.approx(2)
    assert "by up to 5, in 20 of 20 steps" in run.summary["warnings"][0]


def test_a_model_is_built_again_from_each_steps_measurements():
    def model(i, measured):
        x = cp.Variable()
        return x, (x - measured[0]) ** 2, []

    def goals(step, blocks, state):
        return [1, 2, 3] if step < 5 else [4, 2, 0], state

    run = dli.simulate(closed(dli.coupled(model=model, at_most=3), goals, 0, steps=40))
    assert run.u == pytest.approx([3, 1, -1], abs=1e-4)


def central_rooms():
    """The temperatures when one solver plans all rooms, to the end, in every step."""
    heat, now, supply = cp.Variable((4, 4)), cp.Parameter(4), cp.Parameter()
    cost, planned = 0.05 * cp.sum_squares(heat), now
    for hour in range(4):
        planned = planned + 0.05 * (5 - planned) + 0.5 * heat[:, hour]
        cost += cp.sum_squares(planned - np.array([20, 21, 21, 18]))
    problem = cp.Problem(cp.Minimize(cost), [heat >= 0, heat <= 3, cp.sum(heat, axis=0) <= supply])
    now.value = np.full(4, 15.0)
    for step in range(120):
        supply.value = 8 if step < 60 else 5
        problem.solve(cp.CLARABEL)
        losses = np.array([0.055, 0.045, 0.05, 0.06]) * (5 - now.value)
        now.value = now.value + losses + 0.5 * heat.value[:, 0]
        yield now.value


def test_the_rooms_settle_where_a_central_controller_takes_them():
    run, central = dli.simulate(EXAMPLES / "rooms.yaml"), np.array(list(central_rooms()))
    temperatures = np.column_stack([rows[:, 0] for rows in run.measured.values()])
    assert temperatures[[59, 119]] == pytest.approx(central[[59, 119]], abs=0.05)
    assert run.u[::4].sum() == pytest.approx(5, abs=0.01)


PLANT = """
import numpy as np
import dli
from physics import GAIN

def build(ids):
    offsets = np.loadtxt("data/offsets.txt")
    open("built", "a").write("x")
    return dli.plant(lambda step, blocks, state: (GAIN * np.hstack(blocks) + offsets, state))
"""


def test_only_the_plants_own_process_runs_its_code_and_a_saved_copy_is_whole(tmp_path):
    home = tmp_path / "home"
    (home / "data").mkdir(parents=True)
    (home / "data/offsets.txt").write_text("1 2")
    (home / "physics.py").write_text("GAIN = 2\n")
    (home / "plant.py").write_text(PLANT)
    shutil.copy(EXAMPLES / "tanks.py", home)
    shutil.copy(EXAMPLES / "tanks.yaml", home)
    overrides = {"plant": {"entry": "plant.py:build"}}
    scenario = dli.load(home / "tanks.yaml", overrides)
    assert dli.plan(scenario).to_dict()
    assert not (home / "built").exists()

    first = scenario.save(tmp_path / "first")
    (home / "physics.py").write_text("GAIN = 3\n")
    assert dli.load(home / "tanks.yaml", overrides).fingerprint != scenario.fingerprint
    shutil.rmtree(home)
    # As the orchestrator of a bundle does.
    copy = dli.load(dli.load(first).save_known_files(tmp_path / "second"))
    assert copy.fingerprint == scenario.fingerprint
    assert dli.simulate(copy).u == pytest.approx([0.5, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({}, "plant: .*should have an `entry`"),
        ({"entry": "nowhere.py:build"}, "plant.entry: there is no file"),
        ({"entry": "rooms.py:bilding"}, "plant.entry: .*no function 'bilding'.*building"),
        ({"entry": "rooms.py:building"}, "plant.params.losses: is missing"),
        ({"entry": "tanks.py:build", "params": {"target": 1}}, r"return dli.plant\(...\)"),
        ({"address": "localhost:7003"}, "only a run on a network"),
    ],
)
def test_a_plant_that_cannot_be_built_is_bad_input(plant, message):
    with pytest.raises(dli.InputError, match=f"(?s)rooms.yaml.*{message}"):
        dli.simulate(dli.load(EXAMPLES / "rooms.yaml", {"plant": plant}))


def test_outside_controllers_cannot_have_a_plant():
    with pytest.raises(dli.InputError, match="plant: cannot go with external controllers"):
        closed({"kind": "external"})


def test_a_measured_limit_of_the_wrong_length_names_its_agent():
    problem = dli.coupled(lambda i, x: x @ x, sets=Box(), at_most=lambda measured: [1, 2])
    reason = dli.simulate(closed(problem)).summary["reason"]
    assert re.match("agent 'a' failed at step 0: .*returned 2 values", reason)
