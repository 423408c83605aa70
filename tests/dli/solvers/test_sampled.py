"""`control.iterations` and `fallback` under a barrier, judged by what the plant is given."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import dli
from dli.sets import Box


def loop(problem, measure, steps, iterations="auto", **sections):
    """The run of three agents, and the plant's inputs, one row per step."""
    given = []

    def respond(step, blocks, state):
        given.append(np.concatenate(blocks))
        return measure(step), state

    control = {"steps": steps, "iterations": iterations} | sections.pop("control", {})
    plant = dli.plant(respond)
    run = dli.simulate(
        dli.build(nx.path_graph(3), problem, plant=plant, control=control, **sections)
    )
    assert run.status != "failed", run.summary["reason"]
    return run, np.array(given)


def wishing(i, measured):
    x = cp.Variable()
    return x, (x - measured[0]) ** 2, [x >= 0, x <= 10]


PARTS = {
    "cost": {"cost": lambda i, x, measured: (x - measured) ** 2, "sets": Box(0, 10)},
    "prox": {
        "prox": lambda i, v, t, measured: np.clip((v + 2 * t * measured) / (1 + 2 * t), 0, 10)
    },
    "model": {"model": wishing},
}


def jumping(step):
    return [1, 1, 1] if step < 2 else [10, 8, 6]


@pytest.mark.parametrize("form", PARTS)
def test_each_sample_is_solved_before_the_plant_gets_it(form):
    problem = dli.coupled(**PARTS[form], at_most=lambda step: 12 if step < 3 else 9)
    run, given = loop(problem, jumping, 5)
    expected = [[0, 0, 0], [1, 1, 1], [1, 1, 1], [6, 4, 2], [5, 3, 1]]
    assert given == pytest.approx(np.array(expected), abs=1e-5)
    assert run.trajectory[:5].tobytes() == given.tobytes()
    assert run.prices == pytest.approx([10], abs=1e-4)
    summary = run.summary
    assert (summary["steps"], summary["warnings"], summary["tolerance_met"]) == (5, [], True)
    assert (summary["violated_steps"], summary["unsolved_steps"]) == (0, 0)


def test_a_model_is_built_once_per_sample():
    built = []

    def model(i, step, measured):
        built.append((step, i))
        return wishing(i, measured)

    loop(dli.coupled(model=model, sizes=1, at_most=12, fallback=0), jumping, 3)
    assert sorted(built) == [(step, i) for step in range(3) for i in range(3)]


def test_a_model_that_needs_an_exponential_cone_is_solved_too():
    def model(i, measured):
        x = cp.Variable()
        return x, -measured[0] * cp.log(x), []

    _, given = loop(dli.coupled(model=model, sizes=1, at_most=12, fallback=1), jumping, 4)
    assert given[-1] == pytest.approx([5, 4, 3], abs=1e-4)


@pytest.mark.parametrize("form", PARTS)
@pytest.mark.parametrize("iterations", [1, 2, 3, 5])
def test_an_unsolved_sample_keeps_to_every_limit_and_is_reported(form, iterations):
    problem = dli.coupled(**PARTS[form], at_most=4, at_least=1, fallback=lambda i: i / 2)
    run, given = loop(problem, jumping, 5, iterations)
    assert 1 <= given.sum(axis=1).min() <= given.sum(axis=1).max() <= 4
    assert -1e-7 <= given.min() <= given.max() <= 10
    assert given[0].tolist() == [0, 0.5, 1]
    assert (run.summary["violation_max"], run.summary["tolerance_met"]) == (0, False)
    assert f"{run.summary['unsolved_steps']} of 5 steps ended without" in run.summary["reason"]


def heater(i, measured):
    power = cp.Variable()
    return power, (power - 3) ** 2, [power >= 0, power * 0 + measured[0] >= 20]


@pytest.mark.parametrize(("reading", "cause"), [(19.9, "infeasible"), (np.nan, "not finite")])
def test_the_others_solve_around_an_agent_in_trouble(reading, cause):
    problem = dli.coupled(model=heater, sizes=1, at_most=6, fallback=lambda i: 1)
    run, given = loop(problem, lambda step: [21, reading if step == 1 else 21, 21], 4)
    assert given[1:] == pytest.approx(np.array([[2, 2, 2], [2.5, 1, 2.5], [2, 2, 2]]), abs=1e-5)
    assert (run.summary["fallback_steps"], run.summary["troubled_steps"]) == (1, {"1": 1})
    assert run.summary["warnings"] == ["agent 1 could not solve in 1 step"]
    assert cause in run.summary["advice"][0]


def test_a_limit_whose_only_meter_fails_keeps_its_last_value_or_else_allows_only_fallbacks():
    problem = dli.coupled(
        lambda i, x: (x - 9) ** 2,
        sets=Box(0, 10),
        at_most=lambda measured: measured[0] or None,
        fallback=1,
    )
    _, given = loop(problem, lambda step: [[np.nan, 6, np.nan, 9][step], 0, 0], 4)
    assert given[1:] == pytest.approx(np.array([[1, 1, 1], [2, 2, 2], [1, 2.5, 2.5]]), abs=1e-5)


@pytest.mark.parametrize("form", PARTS)
def test_limits_that_cannot_be_met_for_a_while_give_no_more_than_the_fallbacks(form):
    problem = dli.coupled(**PARTS[form], at_most=lambda step: -1 if step == 1 else 12, fallback=1)
    run, given = loop(problem, lambda step: [10, 8, 6], 4, iterations=200)
    assert given[1::2] == pytest.approx(np.array([[6, 4, 2], [6, 4, 2]]), abs=1e-5)
    assert 0 <= given[2].min() <= given[2].sum() <= 3
    excess = given[2].sum() + 1
    assert run.summary["violation_max"] == pytest.approx(excess)
    assert f"broke a limit by up to {excess:.4g}, in 1 of 4 steps" in run.summary["warnings"][0]


def test_a_usage_follows_the_measurements_and_only_its_agent_states_it():
    def usage(i, measured):
        return [[measured[0]], [float(i == 0)]]

    problem = dli.coupled(lambda i, x: (x - 9) ** 2, usage=usage, at_most=[12, 1], fallback=0)
    _, given = loop(problem, lambda step: [1, 1, 1] if step == 0 else [2, 1, 1], 3)
    assert given[1] == pytest.approx([1, 5.5, 5.5], abs=1e-5)
    assert given[2] == pytest.approx([1, 5, 5], abs=1e-5)


def test_a_solve_ends_in_time_for_the_period_on_a_slow_network():
    problem = dli.coupled(**PARTS["model"], at_most=12, fallback=1)
    timing = {"control": {"period": "400ms"}, "network": {"delay": "20ms"}}
    run, given = loop(problem, lambda step: [10, 8, 6 - step], 5, **timing)
    assert (run.summary["late_steps"], run.summary["unsolved_steps"]) == (0, 5)
    assert given.sum(axis=1).max() <= 12
    run, _ = loop(problem, jumping, 5, **timing | {"control": {"period": "20s"}})
    assert (run.summary["late_steps"], run.summary["unsolved_steps"]) == (0, 0)


def test_a_consensus_takes_iterations():
    problem = dli.consensus(lambda i, w, measured: (w - measured) ** 2)
    _, given = loop(problem, jumping, 4)
    assert given[-1] == pytest.approx([8, 8, 8], abs=1e-5)


@pytest.mark.parametrize(
    "part",
    [
        {"prox": lambda i, v, t, measured: np.clip(v, 2, 3)},
        {"model": lambda i, step: (x := cp.Variable(), x, [x >= 2, x <= 3])},
        {"cost": lambda i, x, measured: x, "sets": Box(2, 3)},
    ],
    ids=lambda part: next(iter(part)),
)
def test_the_first_input_meets_each_agents_own_constraints(part):
    run, given = loop(dli.coupled(**part, sizes=1, at_most=9), jumping, 2, None)
    assert given[0] == pytest.approx([2, 2, 2], abs=1e-6)
    assert run.trajectory[0].tobytes() == given[0].tobytes()


def test_a_loop_with_one_iteration_per_step_is_judged_over_its_whole_run():
    run, given = loop(dli.coupled(**PARTS["cost"], at_most=4), jumping, 100, None)
    excess = given.sum(axis=1) - 4
    assert excess[-1] < 1e-6 < 1 < excess.max()
    assert run.summary["violation_max"] == pytest.approx(excess.max())
    assert run.summary["violated_steps"] == (excess > 1e-6 * np.linalg.norm(given, axis=1)).sum()
    assert f"broke a limit by up to {excess.max():.4g}" in run.summary["warnings"][0]


@pytest.mark.parametrize(
    ("options", "sections", "message"),
    [
        ({"fallback": 5}, {}, r"at its fallback, the limit \(at most 12\) is exceeded by 3"),
        ({"fallback": lambda i: -i}, {}, "the fallback of agent 1 is outside its set"),
        ({"fallback": lambda i: [0, 0]}, {}, "2 values for agent 0, and its block 1"),
        ({"start": [1, 2]}, {}, "`start` has 2 values"),
        ({"usage": lambda i, step: 1}, {"control": {}}, "takes `step`, which needs control.iter"),
        ({}, {"assembly": {"rounds": 1}}, "control.iterations: needs exact sums, which take 2"),
        (
            {},
            {"runtime": {"barrier": "none"}, "control": {"iterations": 9, "period": 1}},
            "control.iterations: .* the asynchronous mode",
        ),
    ],
)
def test_what_cannot_work_is_refused(options, sections, message):
    problem = dli.coupled(lambda i, x: x**2, sets=Box(0, 10), at_most=12, **options)
    with pytest.raises(dli.InputError, match=message):
        dli.build(nx.path_graph(3), problem, **{"control": {"iterations": "auto"}} | sections)


def test_iterations_are_refused_for_the_papers_step():
    with pytest.raises(
        dli.InputError, match=r"control\.iterations: it needs a problem with shared"
    ):
        dli.build(nx.path_graph(3), dli.problem(lambda i, u: u[i]), control={"iterations": 5})
