import asyncio
import re
import sys
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest

import dli
from dli.sets import Binary, Box, Projection
from tests.dli.problems.sampling import START

EXAMPLES = Path(__file__).parents[3] / "examples"
PAIR = {"edges": [[0, 1]]}


def written(folder, code, params="{}"):
    folder.mkdir(exist_ok=True)
    (folder / "p.py").write_text(dedent(code))
    (folder / "s.yaml").write_text(
        "agents: {count: 2}\ngraph: {kind: path}\ncontrol: {steps: 3, eta: 1}\n"
        "assembly: {method: flood}\n"
        f"problem: {{kind: python, entry: p.py:build, params: {params}}}"
    )
    return folder / "s.yaml"


def run(problem, steps=3, eta=1.0):
    control = {"steps": steps, "eta": eta}
    scenario = dli.build(
        PAIR, problem, agents=[0, 1], assembly={"method": "flood"}, control=control
    )
    return dli.simulate(scenario)


def test_the_first_problem_is_short_and_reaches_its_closed_form():
    text = (EXAMPLES / "first.py").read_text() + (EXAMPLES / "first.yaml").read_text()
    assert len([line for line in text.splitlines() if line]) <= 15
    prices = np.array([4, 8, 16])
    result = dli.simulate(EXAMPLES / "first.yaml")
    np.testing.assert_allclose(result.u, 3 / prices / (1 / prices).sum(), atol=1e-5)


def test_the_penalty_example_reaches_its_closed_form():
    prices = np.array([4, 8, 16])
    shortfall = 3 / (1 + 50 * (1 / prices).sum())
    result = dli.simulate(EXAMPLES / "penalty.yaml")
    np.testing.assert_allclose(result.u, 50 * shortfall / prices, atol=1e-3)
    assert result.summary["violation"] == pytest.approx(shortfall, abs=1e-3)
    assert result.summary["objective"] == pytest.approx(50 * 3 * shortfall, rel=1e-5)


def test_the_robots_end_in_a_ring_around_the_parked_target():
    places = dli.simulate(EXAMPLES / "formation.yaml").u.reshape(6, 2)
    np.testing.assert_allclose(places.mean(axis=0), [4, 3], atol=1e-4)
    sides = np.linalg.norm(places - np.roll(places, 1, axis=0), axis=1)
    np.testing.assert_allclose(sides, 2, atol=1e-4)


@pytest.mark.parametrize("exact", [False, True])
def test_the_penalised_map_is_the_papers(exact):
    derivatives = {
        "gradient": lambda i, u: (i + 1) * np.cos(u[2 * i : 2 * i + 2]) * u[0] ** i,
        "jacobian": lambda u: [2 * u, -np.ones(4)],
    }
    stated = dli.penalised(
        lambda i, u: (i + 1) * np.sin(u[2 * i : 2 * i + 2]).sum() * u[0] ** i,
        lambda u: [u @ u - 1, -u.sum()],
        3,
        sizes=[2, 2],
        **(derivatives if exact else {}),
    )
    u = np.array([0.5, 1.0, -0.5, 2.0])
    slope = dli.build(PAIR, stated).problem.block_map(1, u, START)
    np.testing.assert_allclose(slope, np.cos(u[2:]) + 3 * 2 * 4.5 * 2 * u[2:], rtol=1e-8)


def test_differences_stay_inside_the_bounds():
    result = run(dli.penalised(lambda i, u: u[i] ** 1.5 - 1.5 * u[i], sets=Box(0, 4)), steps=40)
    np.testing.assert_allclose(result.u, 1, atol=1e-6)


def test_an_own_update_gets_step_and_eta_and_stays_in_its_set():
    counted = dli.problem(update=lambda i, block, u, step, eta: block + eta * step * (i + 1))
    assert run(counted, eta=0.5).u.tolist() == [1.5, 3]
    discrete = dli.problem(update=lambda i, block, u: 7 * i, sets=Binary())
    assert run(discrete).u.tolist() == [0, 1]
    assert dli.plan(dli.build(PAIR, discrete, agents=[0, 1])).eta is None


def test_functions_may_change_their_arguments_and_reuse_their_results():
    result = np.zeros(1)

    def update(i, block, u):
        result[:] = block + i + 1
        block[:] = u[:] = 99
        return result

    outcome = run(dli.problem(update=update, objective=lambda u: u.fill(99) or 0))
    assert outcome.u.tolist() == [3, 6]
    assert outcome.steps["delta_u"] == pytest.approx(5**0.5)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, r"ZeroDivisionError.*test_python.py, line \d+"),
        (lambda: sys.exit(3), r"sys.exit\(3\).*test_python.py, line \d+"),
        (lambda: None, "returned None"),
        (lambda: "1.5", "returned '1.5'"),
        (lambda: 1j, "return real numbers"),
        (lambda: [1, 2], r"returned shape \(2,\); return 1 number"),
        (lambda: np.inf, "non-finite"),
    ],
)
def test_a_fault_in_a_step_names_agent_step_and_cause(fault, cause):
    stated = dli.problem(lambda i, u, step: fault() if (i, step) == (1, 2) else 0, sets=Box(0, 1))
    summary = run(stated).summary
    assert (summary["status"], summary["steps"]) == ("failed", 2)
    assert re.match(f"agent '1' failed at step 2: .*{cause}", summary["reason"])


def test_an_exit_from_a_projection_or_the_objective_fails_the_run():
    leaving = Projection(lambda point: sys.exit() if point.any() else point)
    assert "sys.exit" in run(dli.problem(lambda i, u: 1, sets=leaving)).summary["reason"]
    assert (
        "sys.exit"
        in run(dli.problem(lambda i, u: 1, objective=lambda u: sys.exit())).summary["reason"]
    )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", r"ZeroDivisionError.*\(p.py, line 3\)"),
        ("return (", r"SyntaxError.*\(p.py, line 3\)"),
        ("sys.exit(0)", r"sys.exit\(0\).*\(p.py, line 3\)"),
        ("import absent_module", r"absent_module.*\(p.py, line 3\)"),
        ("return {}", "returned {}; return dli.problem"),
        ("return dli.problem(lambda u: u)", r"cannot call block_map\(i, u\) \(p.py, line 3\)"),
        ("return dli.problem(max, sets=dli.sets.Box(2, 1))", r"empty.*\(p.py, line 3\)"),
        ("return dli.problem(max, sets=(0, 1))", "0 is not a set"),
        ("return dli.problem(max, set=1)", "did you mean 'sets'"),
        ("return dli.problem(max, sizes=[1, 1, 1])", "lists 2 agents, but the problem has 3"),
        ("return dli.problem(max, start=[1, 2, 3])", "`start` has 3 values"),
        ("return dli.problem(max, ids='ab')", "the problem's are a, b"),
        ("return dli.penalised(max, max)", "`penalty` together"),
        ("raise GeneratorExit", r"raised GeneratorExit.*\(p.py, line 3\)"),
    ],
)
def test_a_fault_at_load_is_bad_input(tmp_path, body, message):
    with pytest.raises(dli.InputError, match=f"s.yaml: .*{message}"):
        dli.load(written(tmp_path, f"import sys, dli\ndef build():\n    {body}\n"))


def test_params_are_typed_and_checked_by_name(tmp_path):
    code = """
        import dli
        def build(gain, flags):
            assert flags == {"on": True, "name": "01", "list": [1, None]}
            return dli.problem(lambda i, u: -gain)
    """
    path = written(tmp_path, code, "{gain: 1e-1, flags: {on: true, name: '01', list: [01, null]}}")
    assert dli.simulate(path).u == pytest.approx(0.3)
    with pytest.raises(dli.InputError, match=r"params.gian: .*did you mean 'gain'"):
        dli.load(path, {"problem.params.gian": 1})
    with pytest.raises(dli.InputError, match=r"params.flags: is missing"):
        dli.load(path, {"problem.params": {"gain": 1}})
    with pytest.raises(dli.InputError, match="did you mean 'build'"):
        dli.load(path, {"problem.entry": "p.py:biuld"})


def test_problems_with_the_same_file_names_keep_apart(tmp_path):
    code = """
        from __future__ import annotations
        import dataclasses, dli
        @dataclasses.dataclass
        class Rule:
            scale: int = 1
            def __call__(self, i, block, u):
                import model
                return model.VALUE
        def build():
            return dli.problem(update=Rule())
    """
    scenarios = []
    for value in (1, 2):
        scenarios.append(dli.load(written(tmp_path / str(value), code)))
        (tmp_path / str(value) / "model.py").write_text(f"VALUE = {value}")
    assert [dli.simulate(scenario).u[0] for scenario in scenarios] == [1, 2]
    assert "model" not in sys.modules


def test_a_potential_is_claimed_only_for_a_steady_map():
    def constants(block_map):
        stated = dli.problem(block_map, sizes=[1, 1], objective=sum, potential=True, lipschitz=2)
        return dli.build(PAIR, stated).problem.constants()

    assert constants(lambda i, u: 1).has_potential
    assert constants(lambda i, u: 1).lipschitz == 2
    assert not constants(lambda i, u, step: step).has_potential


def test_a_cancellation_fails_the_run_and_only_ctrl_c_passes():
    def raising(kind):
        def block_map(i, u):
            raise kind

        return dli.problem(block_map)

    reason = run(raising(asyncio.CancelledError)).summary["reason"]
    assert re.match(r"agent '0' failed at step 0: .*CancelledError.*test_python.py", reason)
    with pytest.raises(KeyboardInterrupt):
        run(raising(KeyboardInterrupt))


@pytest.mark.parametrize(
    ("cost", "lower", "upper", "x", "slope"),
    [
        (lambda x: (1e6 * x - 1) ** 2, 0, 5e-6, 2e-6, 2e6),
        (lambda x: (x - 1e-6) ** 2, 0, 5e-6, 0, -2e-6),
        (lambda x: np.exp(1e5 * x), -1e-4, 2e-5, 0, 1e5),
        (lambda x: (x - 1e6 - 1) ** 2, 1e6, 1e6 + 4, 1e6 + 2, 2),
        (lambda x: (x / 1e6) ** 2, 1e6, 1e6 + 4, 1e6 + 2, 2e-6),
        (lambda x: (x - 1) ** 2, 0, 1e-11, 5e-12, -2),
        (lambda x: (x + 3) - 3, 0, 1e-11, 0, 1),
        (lambda x: x**2, -1e308, 1e308, 3, 6),
        (lambda x: x**2, 3, 3, 3, 0),
    ],
)
def test_differences_suit_the_box(cost, lower, upper, x, slope):
    stated = dli.penalised(lambda i, u: cost(u[i]), sets=[Box(lower, upper)] * 2)
    found = dli.build(PAIR, stated).problem.block_map(1, np.full(2, float(x)), START)
    np.testing.assert_allclose(found, slope, rtol=1e-4)


@pytest.mark.parametrize("lipschitz", [None, 1])
def test_an_own_update_is_not_certified(lipschitz):
    stated = dli.problem(update=lambda i, block, u, eta: block - eta, lipschitz=lipschitz)
    plan = dli.plan(dli.build(PAIR, stated, agents=[0, 1], control={"eta": 0.1}))
    assert plan.gain is None
    for statement in plan.statements[-2:]:
        assert not statement.certified
        assert statement.text.endswith("an update rule of its own.")
    with pytest.raises(dli.InputError, match=r"control\.eta: .*update rule of its own"):
        dli.plan(dli.build(PAIR, stated, agents=[0, 1]))


def test_a_stated_monotonicity_gives_a_step_that_converges():
    matrix = np.array([[1, 5], [-5, 1]])
    stated = dli.problem(lambda i, u: matrix[i] @ u - 1, lipschitz=5.1, monotonicity=1)
    result = dli.simulate(dli.build(PAIR, stated, agents=[0, 1], control={"steps": 1000}))
    assert result.plan["statements"][-1]["certified"]
    np.testing.assert_allclose(result.u, np.linalg.solve(matrix, [1, 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constraints": max, "penalty": 1, "jacobian": np.eye(3)}, "should be a function"),
        ({"jacobian": np.eye(3)}, "`penalty` together"),
        ({"potential": np.eye(3)}, "should be a function"),
        ({"ids": 3}, "`ids` should list one for each agent, not 3"),
        ({"ids": []}, "`ids` should list"),
        ({"sets": np.array(1)}, "`sets` should list"),
        ({"monotonicity": -1}, "at least 0"),
        ({"monotonicity": 2, "lipschitz": 1}, "above its `lipschitz`"),
    ],
)
def test_a_keyword_of_the_wrong_kind_is_bad_input(keywords, message):
    with pytest.raises(dli.InputError, match=message):
        dli.penalised(max, **keywords)
