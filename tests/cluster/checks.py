import numpy as np

import dli

_SAME = ("step", "error", "error_bound", "delta_u", "objective", "violation", "path_length")


def assert_simulators_bits(folder):
    """The run in `folder` has every step once, and the numbers of its scenario simulated."""
    run, simulated = dli.load_run(folder), dli.simulate(folder / "scenario.yaml")
    assert run.u.tobytes() == simulated.u.tobytes()
    assert run.replicas.tobytes() == simulated.replicas.tobytes()
    assert np.array_equal(run.trajectory, simulated.trajectory)
    for column in _SAME:
        assert np.array_equal(run.steps[column], simulated.steps[column], equal_nan=True), column
    return run, simulated
