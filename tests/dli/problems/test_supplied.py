import numpy as np

import dli
from tests.dli.methods.cases import GRAPHS, given, scenario_of

ROWS = [[0, 0], [3, 4], [3, 5]]


def test_each_row_is_a_step():
    run = dli.simulate(scenario_of(GRAPHS["pair"], given(ROWS), assembly={"method": "flood"}))
    assert run.steps["delta_u"].tolist() == [5, 1, 0]
    assert run.plan["tracking"]["move_bound"] == 5
    np.testing.assert_array_equal(run.replicas, [[3, 5], [3, 5]])


def test_the_last_row_holds_from_there_on():
    sections = {"assembly": {"rounds": 5}, "control": {"steps": 30}}
    run = dli.simulate(scenario_of(GRAPHS["pair"], given(ROWS), **sections))
    np.testing.assert_allclose(run.replicas, [[3, 5], [3, 5]], rtol=1e-12)
