from types import SimpleNamespace

import numpy as np
import pytest

import dli
from tests.dli.methods.cases import GRAPHS, paper, scenario_of


def test_experiment_a_is_solved_by_its_first_update():
    run = dli.simulate(paper("a"))
    assert (run.trajectory[1:] == [1, 1, 1, 0]).all()
    assert (run.summary["objective"], run.summary["violation"]) == (9, 0)


@pytest.mark.parametrize("seed", range(5))
def test_the_update_is_the_papers_repair_rule(seed):
    random = np.random.default_rng(seed)
    costs, demand = random.integers(1, 4, 7), int(random.integers(8))
    section = {"kind": "demand", "costs": costs, "demand": demand}
    solver = scenario_of(GRAPHS["path"], section).solver
    for view in random.integers(2, size=(20, 7)).astype(float):
        off = sorted(np.flatnonzero(view == 0), key=lambda unit: (costs[unit], unit))
        chosen = off[: max(demand - int(view.sum()), 0)]
        for agent in range(7):
            context = SimpleNamespace(agent=agent, step=0, decision=view[[agent]], replica=view)
            [updated] = solver.step(context, {}).decision
            assert updated == (view[agent] or agent in chosen)


def test_capacities_that_add_up_only_on_paper_meet_the_demand():
    overrides = {"problem.capacity": [0.1, 0.7, 1, 1], "problem.demand": 0.8, "control.steps": 3}
    assert dli.simulate(paper("a", overrides)).u.tolist() == [1, 1, 0, 0]
