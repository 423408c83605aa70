import numpy as np

import dli
from tests.dli.methods.cases import paper
from tests.dli.problems.sampling import assert_constants_hold, assert_figures

# Experiment C at full precision, from an implementation that shares no code with this one.
FIGURES = {
    "objective": 0.1386170566448637,
    "violation": 0.002028814342282262,
    "error_max": 0.013141468158542996,
    "error_final": 0.000132702632866102,
    "delta_u_max": 0.031478221529146345,
    "path_length": 10.107492046433991,
}
# The four settings, then the twelve multipliers, and the agent that owns each.
SOLUTION = [
    -0.41550077700223237,
    -0.14223588502342058,
    -0.27661405255116683,
    -0.10422083869781545,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    0.0,
    3.836779095494347,
    0.0,
    0.059631057604165705,
    0.0,
    0.17515005078527782,
]
OWNERS = (0, 1, 2, 3, 0, 0, 0, 0, 2, 1, 1, 0, 2, 2, 3, 3)


def test_experiment_c_matches_the_reference_to_nine_digits():
    run = dli.simulate(paper("c"))
    by_owner = np.array(SOLUTION)[np.argsort(OWNERS, kind="stable")]
    assert_figures(run, FIGURES | {"u": by_owner})
    assert run.description["sizes"] == np.bincount(OWNERS).tolist()


def test_the_constants_hold():
    problem = paper("c", {"problem.gain": 2.5, "problem.costs": [3, 0.1, 1, 2]}).problem
    assert not problem.constants().has_potential
    assert_constants_hold(problem)
