"""`exact: true` after a fault means the results of an undisturbed run."""

import pytest

import dli
from tests.scenarios import scenario_file

RULES = """
import os, pathlib
import numpy as np
import dli

def die_once(i, step):
    mark = pathlib.Path(__file__).with_name("died")
    if (i, step) == (1, STEP) and not mark.exists():
        mark.touch()
        os._exit(9)

def hidden():
    total = np.zeros(2)

    def rule(i, block, u, step):
        total[i] += u.mean() - 1
        die_once(i, step)
        return -0.01 * total[i]

    return dli.problem(update=rule)

def declared():
    def rule(i, block, u, state, step):
        total = state["total"] + u.mean() - 1
        die_once(i, step)
        return -0.01 * total, {"total": total}

    return dli.problem(update=rule, state=lambda i: {"total": 0.0})
"""


@pytest.mark.parametrize(("entry", "step"), [("hidden", 5), ("declared", 5), ("declared", 1)])
def test_only_a_rule_without_hidden_state_is_exact_after_a_kill(spawn, tmp_path, entry, step):
    (tmp_path / "rules.py").write_text(RULES.replace("STEP", str(step)))
    problem = {"kind": "python", "entry": f"rules.py:{entry}"}
    path = scenario_file(tmp_path, (1, 1), problem=problem, control={"steps": 9})
    summary = spawn("run", path, "--workers=2", "--json").summary()
    (tmp_path / "died").touch()
    assert summary["recoveries"] >= 1
    assert (
        summary["exact"] == (summary["u"] == dli.simulate(path).u.tolist()) == (entry == "declared")
    )
    assert ("in `state`" in summary["reason"]) == (entry == "hidden")
