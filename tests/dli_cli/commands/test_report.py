import html
import json

import numpy as np
import pytest

import dli
from dli.errors import InputError
from dli_cli.commands.report import command
from tests.scenarios import scenario


def simulated(folder, on_step=None, **overrides):
    return dli.simulate(scenario(**overrides), out=folder, on_step=on_step)


def words(path):
    """The page without its scripts and styles, but with its charts' data."""
    return html.unescape(path.read_text().partition("<main>")[2].partition("</main>")[0])


def test_a_report_holds_the_certificate_the_settings_and_the_slowest_edge(tmp_path, spawn):
    slow = [{"between": ["b", "c"], "delay": "40ms"}]
    run = simulated(tmp_path / "run", network={"delay": "1ms", "edges": slow})
    assert spawn("report", "run").wait().stdout == "wrote run/report.html\n"
    text = words(run.folder / "report.html")
    assert run.plan["statements"]
    assert all(statement["text"] in text for statement in run.plan["statements"])
    assert "b – c, round trip 80 ms" in text
    assert "a forecast for the emulated network" in text
    assert "<dt>eta</dt><dd>0.1</dd>" in text
    assert 'data-name="time"' in text


def test_several_runs_share_a_report_and_a_second_one_says_what_it_replaced(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    folders = [simulated(tmp_path / m, assembly__method=m).folder for m in ("dli", "chebyshev")]
    command(folders)
    command(folders)
    assert capsys.readouterr().out == "wrote report.html\nreplaced report.html\n"
    assert "<th>dli</th><th>chebyshev</th>" in words(tmp_path / "report.html")


def test_runs_that_did_not_end_well_say_so(tmp_path):
    def stop(row):
        raise KeyboardInterrupt

    names = ("stopped", "killed", "empty", "diverged")
    stopped, killed, empty, diverged = folders = [tmp_path / name for name in names]
    with pytest.raises(KeyboardInterrupt):
        simulated(stopped, stop, name="stopped")
    unbounded = {"kind": "affine", "matrix": (-np.eye(4)).tolist(), "offset": 0, "start": 1}
    simulated(diverged, name="diverged", problem=unbounded, control={"steps": 99, "eta": 1e20})
    for folder in (killed, empty):
        simulated(folder, name=folder.name)
        for name in ("summary.json", "agents.csv", "edges.csv", "final.npz"):
            (folder / name).unlink()
    (empty / "steps.csv").unlink()
    (empty / "trajectory.npy").unlink()

    command(folders, tmp_path)
    text = words(tmp_path / "report.html")
    assert "stopped: The run was interrupted: stopped by a signal" in text
    assert "killed: The run is still going, or was killed" in text
    assert f"diverged: The run failed: {dli.load_run(diverged).summary['reason']}" in text
    command([empty])
    assert "No step was committed." in words(empty / "report.html")


def test_bad_input_is_named_and_nothing_is_lost(tmp_path):
    folder = simulated(tmp_path / "run").folder
    steps = (folder / "steps.csv").read_text()
    with pytest.raises(InputError, match=r"steps\.csv: --out: exists and is not a page"):
        command([folder], folder / "steps.csv")
    assert (folder / "steps.csv").read_text() == steps
    with pytest.raises(InputError, match="is not a run's folder"):
        command([folder, tmp_path])
    (folder / "voltages.csv").write_text("bus,before\n1,high\n")
    with pytest.raises(InputError, match=r"voltages\.csv: should be a table of bus"):
        command([folder])
    (folder / "summary.json").write_text(json.dumps({"status": "completed"}))
    with pytest.raises(InputError, match="a run is damaged"):
        command([folder])
