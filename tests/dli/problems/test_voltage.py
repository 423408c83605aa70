import numpy as np
import pytest

import dli
from tests.dli.methods.cases import paper
from tests.dli.problems.sampling import assert_constants_hold, assert_figures

# Experiment B at full precision, from an implementation that shares no code with this one.
TEN_ROUNDS = {
    "u": [-0.22606182646250325, -0.10766073035844682, -0.27374209307259756, -0.1298594149607772],
    "objective": 0.12158888986987079,
    "violation": 0.023664354586238882,
    "error_max": 0.024332152898012615,
    "error_final": 0.0007087868887139061,
    "delta_u_max": 0.035561124030857046,
    "path_length": 0.9270895960529206,
}
FIFTEEN_ROUNDS = {
    "u": [-0.22544045233066484, -0.106889910157491, -0.2739213384734564, -0.12998290137025154],
    "objective": 0.12173917098725498,
    "violation": 0.023760133839290265,
    "error_max": 0.012035004710156654,
    "error_final": 0.00032787517275602215,
    "delta_u_max": 0.035561124030857046,
    "path_length": 0.9258136675287705,
}
MIXING = {
    "u": [-0.4760719116907766, -0.39256760543389885, -0.4071728619633319, -0.2711325157765334],
    "objective": 0.3393278266520857,
    "violation": 0.0,
    "error_max": 1.5669650194741627,
    "error_final": 1.5669650194741627,
    "delta_u_max": 0.035561124030857046,
    "path_length": 0.797598727342939,
}


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, TEN_ROUNDS),
        ({"assembly.rounds": 15}, FIFTEEN_ROUNDS),
        ({"assembly.method": "mixing"}, MIXING),
    ],
)
def test_experiment_b_matches_the_reference_to_nine_digits(overrides, expected):
    assert_figures(dli.simulate(paper("b", overrides)), expected)


def test_the_constants_hold_on_another_feeder():
    random = np.random.default_rng(0)
    problem = {
        "kind": "voltage",
        "baseline": random.uniform(1, 1.2, 12),
        "v_max": 1.05,
        "sensitivity": random.normal(size=(12, 4)),
        "penalty": 3,
        "lower": -2,
        "upper": 0.5,
    }
    assert_constants_hold(paper("b", {"problem": problem}).problem)


def test_a_baseline_that_changes_has_no_potential():
    plan = dli.plan(paper("b", {"problem.baseline": [[1.1] * 12, [1.0] * 12]}))
    assert plan.descent is None
    assert plan.kappa_s is None
    assert plan.gain < 1
