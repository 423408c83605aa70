"""The record of an asynchronous run, fed with the agents' entries."""

import numpy as np

import dli
from dli.record.ledger import Ledger
from dli.record.writer import RunWriter, begin_folder
from dli.schedules.asynchronous.entries import Entry
from dli.solvers.stepping import Norm


def test_an_agent_whose_first_measurement_comes_late_keeps_its_columns(tmp_path):
    scenario = dli.build(
        {"kind": "path"},
        dli.problem(lambda i, u, measured: u[i] - measured[0]),
        agents=["a", "b"],
        plant=dli.plant(lambda step, blocks, state: (np.ones((2, 2)), state), 0),
        control={"steps": 3, "eta": 0.1, "period": 0.1},
        runtime={"barrier": "none"},
    )
    ledger = Ledger(scenario, dli.plan(scenario))
    begin_folder(tmp_path, ledger, {}, with_inputs=False)
    writer = RunWriter(tmp_path, ledger, "network")
    for agent, step, previous in [(0, 0, -1), (0, 1, 0), (0, 2, 1), (1, 2, -1)]:
        timing = step - previous - 1, np.zeros(2, np.int64), 0, False, False, 0.0, 0.0
        values = (0.0,) * len(Norm), np.zeros(1), np.array([agent, step], float)
        ledger.receive(Entry(agent, step, previous, *timing, *values), 0.0)
    while row := ledger.next_row(0.0):
        writer.append(row)
    writer.finish("completed", "")
    run = dli.load_run(tmp_path)
    assert run.measured_steps.tolist() == [2]
    assert (run.measured["a"].tolist(), run.measured["b"].tolist()) == ([[0, 2]], [[1, 2]])
