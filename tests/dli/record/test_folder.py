import csv
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dli
from dli.errors import InputError, RunError
from dli.record import files, series
from dli.record.ledger import Ledger
from dli.record.totals import Row
from tests.scenarios import scenario


def row(step):
    return Row(step, *[1.5] * (len(Row._fields) - 1))


def steps_in(path):
    return [int(line["step"]) for line in csv.DictReader(path.read_text().splitlines())]


def test_the_folder_agrees_with_itself_and_with_the_problem(tmp_path):
    loaded = scenario(control__steps=6)
    run = dli.simulate(loaded, out=tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["format"], summary["status"], summary["steps"], summary["rounds"]) == (
        1,
        "completed",
        6,
        12,
    )
    assert summary["u"] == run.u.tolist() == run.trajectory[-1].tolist()
    assert run.steps["step"].tolist() == list(range(6))
    assert summary["error_final"] == pytest.approx(
        np.linalg.norm(run.replicas - run.trajectory[-2])
    )
    assert run.steps["delta_u"] == pytest.approx(
        np.linalg.norm(np.diff(run.trajectory, axis=0), axis=1)
    )
    matrix, offset = loaded.problem.matrix, loaded.problem.offset
    assert summary["objective"] == pytest.approx(run.u @ matrix @ run.u / 2 + offset @ run.u)
    assert summary["violation"] is None
    # Two edges, both ways, twelve rounds, four values and a header.
    assert summary["bytes_sent"] == run.edges["bytes_sent"].sum() == 4 * 12 * (32 + 24)
    again = dli.simulate(tmp_path / "run/scenario.yaml")
    assert again.replicas.tobytes() == run.replicas.tobytes()


def test_no_run_is_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len({files.new_folder(None, "../a name") for _ in range(3)}) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    with pytest.raises(InputError, match="nothing is ever overwritten"):
        dli.simulate(scenario(), out=tmp_path)


def test_names_stay_text_in_tables_and_come_back_as_typed(tmp_path):
    names = ["=SUM(A1)", "'@x", 'a,"b"']
    run = dli.simulate(
        scenario(**{f"agents__{at}__id": n for at, n in enumerate(names)}), out=tmp_path
    )
    assert run.agents["agent"].tolist() == run.ids == names
    cells = [line[0] for line in csv.reader((tmp_path / "agents.csv").read_text().splitlines())]
    assert cells[1:] == ["'=SUM(A1)", "''@x", 'a,"b"']


def test_an_interrupted_simulation_keeps_what_it_committed(tmp_path):
    def interrupt(row):
        if row.step == 2:
            raise KeyboardInterrupt

    run = dli.simulate(scenario(control__steps="forever"), out=tmp_path, on_step=interrupt)
    assert (run.status, run.summary["steps"]) == ("interrupted", 3)
    assert run.replicas.tobytes() == dli.simulate(scenario(control__steps=3)).replicas.tobytes()
    with pytest.raises(KeyboardInterrupt):
        dli.simulate(scenario(control__steps=9), on_step=interrupt)


@pytest.mark.parametrize("tail", ["", "5,1.", "5" + "," * 13 + "\n", "\0\0\0\n"])
def test_reopening_the_table_leaves_each_committed_step_once(tmp_path, tail):
    table = series.StepTable(tmp_path, 0, endless=False)
    for step in range(5):
        table.append(row(step))
    table.close()
    with (tmp_path / "steps.csv").open("a") as file:
        file.write(tail)
    for committed in (5, 7, 3):
        series.StepTable(tmp_path, committed, endless=False).close()
        assert steps_in(tmp_path / "steps.csv") == list(range(committed))


def test_an_endless_run_keeps_only_its_latest_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "ROWS_KEPT", 10)
    monkeypatch.setattr(series, "TRAJECTORY_BYTES", 8 * 5 * 7)

    def interrupt(row):
        if row.step == 44:
            raise KeyboardInterrupt

    run = dli.simulate(scenario(control__steps="forever"), out=tmp_path, on_step=interrupt)
    assert run.steps["step"].tolist() == list(range(30, 45))
    assert run.trajectory_steps.tolist() == list(range(39, 46))
    assert run.trajectory[-1].tolist() == run.u.tolist()

    # A crash just after a new file was begun, before its first step committed.
    table = series.StepTable(tmp_path, 40, endless=True)
    table.append(row(40))
    table.close()
    assert dli.load_run(tmp_path).steps["step"].tolist() == list(range(30, 41))


def test_a_long_run_thins_its_trajectory_and_keeps_every_row(monkeypatch):
    monkeypatch.setattr(series, "TRAJECTORY_BYTES", 8 * 5 * 7)
    run = dli.simulate(scenario(control__steps=30))
    assert run.trajectory_steps.tolist() == list(range(0, 31, 5))
    assert len(run.steps["step"]) == 30


def test_a_folder_that_is_no_run_or_from_the_future_or_damaged_says_so(tmp_path):
    with pytest.raises(InputError, match="is not a run's folder"):
        dli.load_run(tmp_path)
    dli.simulate(scenario(), out=tmp_path)
    (tmp_path / "summary.json").unlink()
    assert dli.load_run(tmp_path).status == "unfinished"
    (tmp_path / "final.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="damaged"):
        dli.load_run(tmp_path)
    (tmp_path / "run.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade dli"):
        dli.load_run(tmp_path)


def test_replicas_that_never_assemble_do_not_converge():
    problem = {"kind": "assemble", "values": [1, 2, 3, 4]}
    control = {"steps": 5, "tolerance": 1e-6}
    assert (
        dli.simulate(scenario(problem=problem, control=control, assembly__method="mixing")).status
        == "completed"
    )


def test_a_failing_objective_leaves_the_last_committed_replicas(monkeypatch):
    failing = scenario()
    monkeypatch.setattr(failing.problem, "objective", lambda u, step: 1 / (3 - step))
    run = dli.simulate(failing)
    assert run.summary["reason"].startswith("the objective failed at step 3: ZeroDivisionError")
    assert run.replicas.tobytes() == dli.simulate(scenario(control__steps=3)).replicas.tobytes()


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM])
def interrupting(request):
    """A signal whose handler raises KeyboardInterrupt."""
    before = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    assert signal.signal(request.param, before) is signal.default_int_handler


@pytest.mark.parametrize(
    ("owner", "name", "steps"),
    [
        (Ledger, "_evaluate", 2),
        (Ledger, "_note_faults", 3),
        (Ledger, "enter", 3),
        (series.Trajectory, "append", 2),
        (series.StepTable, "append", 3),
    ],
)
def test_a_signal_leaves_a_step_whole_or_absent(monkeypatch, interrupting, owner, name, steps):
    whole = dli.simulate(scenario(control__steps=steps))
    original, calls = getattr(owner, name), []

    def signalled(*arguments):
        calls.append(original(*arguments))
        if len(calls) == 3:
            signal.raise_signal(interrupting)
        return calls[-1]

    monkeypatch.setattr(owner, name, signalled)
    run = dli.simulate(scenario(control__steps="forever"))
    assert (run.status, run.summary["steps"]) == ("interrupted", steps)
    assert run.steps["step"].tolist() == list(range(steps))
    assert run.summary["bytes_sent"] == whole.summary["bytes_sent"]
    assert run.trajectory.tolist() == whole.trajectory.tolist()
    assert run.summary["u"] == whole.u.tolist()
    assert run.replicas.tolist() == whole.replicas.tolist()


def test_a_simulation_runs_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(dli.simulate, scenario()).result().status == "completed"


@pytest.mark.parametrize("kind", [ValueError, RunError, SystemExit])
def test_an_exception_in_on_step_fails_the_folder_and_passes_on(tmp_path, kind):
    def plot(row):
        if row.step == 2:
            raise kind("no display")

    with pytest.raises(kind, match="no display"):
        dli.simulate(scenario(), out=tmp_path, on_step=plot)
    run = dli.load_run(tmp_path)
    assert (run.status, run.summary["steps"], len(run.steps["step"])) == ("failed", 3, 3)
    assert run.summary["reason"].startswith(f"on_step failed at step 2: {kind.__name__}")
    assert run.u.tolist() == dli.simulate(scenario(control__steps=3)).u.tolist()
