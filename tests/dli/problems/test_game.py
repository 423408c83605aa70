import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import dli
from tests.dli.problems.sampling import START

EXAMPLES = Path(__file__).parents[3] / "examples"
PRIVATE = """
graph: {kind: path}
problem:
  kind: game
  private: true
  players:
    - {id: a, cost: a.py:cost, gradient: a.py:slope, params: {goal: 2}}
    - {id: b, cost: b.py:cost, upper: 5}
assembly: {method: flood}
control: {steps: 60, eta: 0.4}
"""


@pytest.fixture
def duel(tmp_path):
    folder = tmp_path / "all"
    folder.mkdir()
    (folder / "game.yaml").write_text(PRIVATE)
    (folder / "a.py").write_text(
        "def cost(i, u, goal): return (u[0] - goal) ** 2 + u[0] * u[1]\n"
        "def slope(i, u, goal): return 2 * (u[0] - goal) + u[1]\n"
    )
    (folder / "b.py").write_text("def cost(i, u): return u[1] ** 2 - u[0] * u[1]\n")
    return folder / "game.yaml"


def test_the_cournot_firms_reach_the_equilibrium_found_centrally():
    # Linear prices make it a potential game, so one quadratic program gives the equilibrium.
    markets = np.eye(4)[:, [0, 1, 1, 2, 0, 2, 2, 3, 3]]
    firms = np.eye(5)[:, [0, 0, 1, 1, 2, 2, 3, 3, 4]]
    slope, ceiling = np.array([1, 1.2, 0.8, 1]), np.array([10, 12, 11, 9])
    linear, quadratic = np.array([1, 1.5, 2, 0.5, 3]), np.array([0.2, 0.1, 0.3, 0.4, 0.2])

    def potential(x):
        sales, output = markets @ x, firms @ x
        crowding = slope @ (sales**2 + markets @ x**2) / 2
        return crowding - ceiling @ sales + linear @ output + quadratic @ output**2

    capacity = LinearConstraint(firms, ub=[6, 3, 6, 6, 2])
    central = minimize(
        potential, np.zeros(9), bounds=[(0, None)] * 9, constraints=capacity, tol=1e-13
    )
    result = dli.simulate(EXAMPLES / "cournot.yaml")
    assert result.status == "converged"
    np.testing.assert_allclose(result.u, central.x, atol=1e-5)


def test_a_game_without_a_potential_reaches_its_equilibrium(duel):
    np.testing.assert_allclose(dli.simulate(duel).u, [1.6, 0.8], atol=1e-8)


def test_a_private_players_host_needs_only_its_own_cost(duel, tmp_path):
    whole = dli.load(duel)
    host = shutil.copytree(duel.parent, tmp_path / "b", ignore=shutil.ignore_patterns("a.py"))
    alone = dli.load(host / duel.name, {"problem.players.0.params": None})
    assert alone.fingerprint == whole.fingerprint
    assert alone.problem.block_map(1, np.array([1.0, 2.0]), START) == pytest.approx(3)
    assert dli.load(alone.save(tmp_path / "saved")).fingerprint == whole.fingerprint
    assert "agent 'a' failed at step 0" in dli.simulate(alone).summary["reason"]


def test_an_open_game_needs_every_cost_and_agrees_on_it(duel, tmp_path):
    public = {"problem.private": False}
    before = dli.load(duel, public)
    assert dli.load(before.save(tmp_path / "saved")).fingerprint == before.fingerprint
    for key in ("params.goal", "upper", "budget"):
        changed = dli.load(duel, public | {f"problem.players.0.{key}": 3})
        assert changed.fingerprint != before.fingerprint
    (duel.parent / "a.py").unlink()
    with pytest.raises(dli.InputError, match=r"players.0.cost: there is no file"):
        dli.load(duel, public)


def test_params_that_a_cost_does_not_take_are_refused_at_load(duel):
    with pytest.raises(dli.InputError, match=r"players.1.cost: .*b.py, line 1.*'goal'"):
        dli.load(duel, {"problem.players.1.params.goal": 1})


def test_the_automatic_step_is_a_guess_until_the_monotonicity_is_stated(duel):
    auto = {"control.eta": "auto", "control.steps": 200, "problem.lipschitz": 5**0.5}
    guessed = dli.plan(dli.load(duel, auto)).statements[-1]
    assert not guessed.certified
    assert "is a guess" in guessed.text
    assert "`monotonicity`" in guessed.text
    result = dli.simulate(dli.load(duel, auto | {"problem.monotonicity": 2}))
    assert result.plan["statements"][-1]["certified"]
    assert result.plan["eta"] == pytest.approx(2 / 5)
    np.testing.assert_allclose(result.u, [1.6, 0.8], atol=1e-8)
    with pytest.raises(dli.InputError, match="problem: no map has a `monotonicity` of 3"):
        dli.load(duel, auto | {"problem.monotonicity": 3})


def test_a_game_without_limits_needs_no_eta(duel):
    result = dli.simulate(dli.load(duel, {"control": {}}))
    assert result.status == "converged"
    np.testing.assert_allclose(result.u, [1.6, 0.8], atol=1e-5)
    # Agents get their settings from the orchestrator, so theirs may give another η.
    assert dli.load(duel, {"control": {}}).fingerprint == dli.load(duel).fingerprint


@pytest.mark.parametrize(
    ("limits", "sections", "expected"),
    [
        ({}, {}, [3.25, 2.25, 1.25]),
        ({}, {"control": {"eta": 0.2, "tolerance": 1e-8}}, [3.25, 2.25, 1.25]),
        ({}, {"runtime": {"barrier": "none"}, "control": {"period": "10ms"}}, [3.25, 2.25, 1.25]),
        ({"at_most": 6}, {}, [3, 2, 1]),
    ],
)
def test_a_game_of_functions_in_memory_reaches_the_cournot_equilibrium(limits, sections, expected):
    game = dli.game(lambda i, u: u[i] * (u.sum() - 10 + i), sets=[dli.sets.Box(0, 5)] * 3, **limits)
    result = dli.simulate(dli.build({"kind": "path"}, game, **sections))
    assert result.status == "converged"
    np.testing.assert_allclose(result.u, expected, atol=1e-5)
