"""What a release has stored opens in every later one. The samples are never written again."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import dli


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("1"), tmp_path, dirs_exist_ok=True)


def test_a_scenario_of_version_1_gives_its_result(stored):
    assert round(dli.simulate(stored / "scenario.yaml").summary["objective"], 4) == 0.1216


def test_a_run_of_format_1_reads_whole_and_resumes_from_its_saved_state(stored, spawn):
    run = dli.load_run(stored / "interrupted")
    expected = dli.simulate(stored / "interrupted/scenario.yaml")
    assert (run.status, run.steps["step"].tolist()) == ("interrupted", [0, 1, 2])
    assert run.trajectory == pytest.approx(expected.trajectory[:4], abs=1e-12)
    assert (run.u == run.trajectory[-1]).all()
    assert (run.replicas.shape, len(run.edges["src"]), len(run.agents["agent"])) == ((4, 4), 10, 4)
    for path in (stored / "interrupted/agents").glob("*.npz"):
        result = np.load(path)
        assert result["blocks"].tolist() == [run.u[run.ids.index(name)] for name in result["ids"]]

    summary = spawn("run", "--resume=interrupted", "--set=control.period=0", "--json").summary()
    assert (summary["steps"], summary["exact"]) == (6, True)
    assert summary["u"] == pytest.approx(expected.u, abs=1e-12)


def test_a_closed_loop_of_format_1_resumes_with_its_plants_and_solvers_state(stored, spawn):
    before = dli.load_run(stored / "closed-loop")
    assert before.measured_steps.tolist() == [0, 1, 2]
    spawn("run", "--resume=closed-loop", "--set=control.period=0").wait()
    run = dli.load_run(stored / "closed-loop")
    assert (run.status, run.summary["healed"]) == ("completed", [])
    hall, heat = run.measured["hall"][:, 0], run.trajectory[:6, ::4]
    assert hall[:3].tolist() == before.measured["hall"][:, 0].tolist()
    # The rooms go on from their stored temperatures, under decisions that go on from the stored.
    assert run.trajectory[:4].tobytes() == before.trajectory.tobytes()
    given = heat[:, 0] * 8 / np.maximum(heat.sum(axis=1), 8)
    assert hall[1:] == pytest.approx(hall[:-1] + 0.055 * (5 - hall[:-1]) + 0.5 * given[1:])
    excess = np.abs(heat.sum(axis=1) - 8)
    assert excess[-1] < excess[3]


def test_an_asynchronous_run_of_format_1_resumes_and_its_whole_journal_replays(stored, spawn):
    before = dli.load_run(stored / "clock")
    assert before.status == "interrupted"
    assert spawn("replay", "clock", "--json").summary()["identical"]
    spawn("run", "--resume=clock").wait()
    run = dli.load_run(stored / "clock")
    assert (run.status, run.summary["healed"], run.summary["record_gaps"]) == ("completed", [], [])
    assert run.summary["journal_entries"] > before.summary["journal_entries"] > 0
    assert spawn("replay", "clock", "--json").summary()["identical"]


def test_a_stored_run_opens_though_its_name_is_no_longer_allowed(stored):
    path = stored / "interrupted/scenario.yaml"
    path.write_text(re.sub("(?m)^name: .*", lambda _: r'name: "two\nlines"', path.read_text()))
    assert dli.load(path).name == r"two\nlines"


def test_a_sweep_of_format_1_goes_on_without_running_its_runs_again(stored, spawn):
    first = stored / "sweep/runs/0001/summary.json"
    before = first.read_bytes()
    options = "--simulate", "--set=control.steps=2", "--vary=assembly.rounds=1,2", "--repeat=2"
    spawn("sweep", "scenario.yaml", *options, "--out=sweep").wait()
    assert first.read_bytes() == before
    assert len((stored / "sweep/results.csv").read_text().splitlines()) == 1 + 4


@pytest.mark.parametrize("loop", ["open", "closed"])
def test_an_imported_feeder_runs_and_is_checked_as_in_its_release(stored, spawn, loop):
    folder = stored / f"feeder-{loop}"
    spawn("run", f"{folder}/scenario.yaml", "--out=run").wait()
    found = spawn("grid", "check", "run", "--json").summary()
    released = json.loads((folder / "check.json").read_text())
    for key in ("v_max_before", "v_max_after", "curtailed_mw", "reactive_mvar"):
        assert found[key] == pytest.approx(released[key], rel=1e-5)
