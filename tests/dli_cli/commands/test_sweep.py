import csv
import json
import signal
from pathlib import Path

import pytest
from typer.testing import CliRunner

import dli
from dli.errors import InputError, RunError
from dli_cli.main import build_app
from dli_cli.sweep.design import Axis, design_sweep
from dli_cli.sweep.folder import open_folder
from tests.browser import HOSTILE_NAMES, chromium, tab  # noqa: F401
from tests.cluster.checks import assert_simulators_bits
from tests.processes import committed_steps, wait_for
from tests.scenarios import scenario_file

# With no bounds, the first step size overflows.
DIVERGING = ("--set=problem.lower=-.inf", "--set=problem.upper=.inf", "--set=control.steps=20")
DIVERGING += ("--vary=control.eta=1e30,0.1",)


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Runs `dli sweep scenario.yaml` in this process, and returns what it prints."""
    monkeypatch.chdir(tmp_path)
    scenario_file(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def run(*flags, status=0, where=("--simulate", "--json")):
        arguments = ["sweep", "scenario.yaml", *where, *flags]
        result = CliRunner().invoke(build_app("sweep"), arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if "--json" in where else result.stdout

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def stamps(folder):
    return {p.parent.name: p.stat().st_mtime_ns for p in Path(folder).glob("runs/*/summary.json")}


def test_the_table_has_a_row_for_each_run_with_that_runs_numbers(sweep):
    flags = ("--vary=assembly.method=dli,flood", "--vary=network.delay=10ms, 50ms", "--repeat=2")
    result = sweep(*flags, "--set=network={jitter: 1ms, seed: 7}")
    rows = table(result["table"])
    assert [(r["repeat"], r["seed"], r["assembly.method"], r["network.delay"]) for r in rows] == [
        (repeat, seed, method, delay)
        for repeat, seed in (("1", "7"), ("2", "8"))
        for method in ("dli", "flood")
        for delay in ("10ms", "50ms")
    ]
    assert [list(run) for run in result["runs"]] == [list(row) for row in rows]
    for row in rows:
        network = {"delay": row["network.delay"], "jitter": "1ms", "seed": int(row["seed"])}
        settings = {"assembly.method": row["assembly.method"], "network": network}
        alone = dli.simulate(dli.load("scenario.yaml", settings)).summary
        for key in ("error_final", "seconds", "bytes_sent"):
            assert float(row[key]) == alone[key]
        assert (row["status"], row["clock"]) == ("completed", "forecast")
        assert dli.load_run(Path(result["folder"], row["folder"])).summary["u"] == alone["u"]
    assert rows[0]["seconds"] != rows[4]["seconds"]


def test_people_get_the_medians_of_each_combination(sweep):
    lines = sweep("--vary=network.delay=1s", "--repeat=3", where=["--simulate"]).splitlines()
    # Four steps of two rounds of two delays, and one delay for the start.
    assert lines[1].split()[:2] == ["1s", "3"]
    assert "  17 s  17 s to 17 s  " in lines[1]
    assert lines[-1].endswith("report.html")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=1, 2,", ("1", "2")),
        ("k=[1, 2],{a: 1, b: 2},'x,y'", ("[1, 2]", "{a: 1, b: 2}", "'x,y'")),
        ("k=東京,a=b,10Mbit/s", ("東京", "a=b", "10Mbit/s")),
    ],
)
def test_values_are_split_at_the_commas_between_them(text, values):
    assert Axis.parse(text).values == values


def test_a_formula_stays_text_and_a_negative_number_stays_a_number(sweep):
    rows = table(sweep("--vary=name==1+1,plain", "--vary=problem.lower=-2")["table"])
    assert [(row["name"], row["problem.lower"]) for row in rows] == [
        ("'=1+1", "-2"),
        ("plain", "-2"),
    ]


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (["--vary=assembly.method=dli,flod"], r"'flood'.* \(with assembly.method=flod\)"),
        (["--vary=assembly.round=1,2"], "did you mean 'rounds'"),
        (["--vary=assembly.rounds"], "should read KEY=A,B,C"),
        (["--vary=assembly.rounds=1,,2"], "--vary assembly.rounds"),
        (["--vary=assembly.rounds=1],[2"], "--vary assembly.rounds"),
        (["--vary=assembly.rounds=1,1"], "a value twice"),
        (["--vary=control.eta=1", "--vary=Control.eta=2"], "control.eta is given twice"),
        (["--vary=network={delay: 1}", "--set=network.jitter=1"], "network.jitter is given twice"),
        (["--vary=control.steps=3,forever"], "never ends"),
        (["--vary=control.steps=1,2", "--repeat=5001"], "10,002 runs"),
        (["--simulate", "--workers=2"], "give one"),
        (["--insecure"], "add --listen"),
        (
            ["--listen=127.0.0.1:7000", "--vary=graph.kind=path,ring"],
            "changes the graph.*kind=ring",
        ),
        (["--listen=127.0.0.1:7000", "--vary=problem.start=0"], "changes the problem"),
        (["--listen=127.0.0.1:0"], "port"),
        (["--listen=nowhere"], "should read HOST:PORT"),
        (["--listen=127.0.0.1:7000", "--tls=absent"], "cannot read absent/ca.pem"),
    ],
)
def test_bad_input_is_refused_before_any_run(sweep, flags, fault):
    with pytest.raises(InputError, match=fault):
        sweep(*flags, where=())
    assert not Path("runs").exists()


def test_a_failed_run_is_recorded_passed_and_taken_again_only_on_request(sweep):
    result = sweep(*DIVERGING, status=1)
    failed, good = table(result["table"])
    assert (result["status"], result["failed"]) == ("failed", 1)
    assert (failed["status"], good["status"]) == ("failed", "completed")
    assert failed["reason"] in Path(result["report"]).read_text().replace("&#39;", "'")
    before = stamps(result["folder"])
    sweep(*DIVERGING, status=1)
    assert stamps(result["folder"]) == before
    sweep(*DIVERGING, "--retry-failed", status=1)
    after = stamps(result["folder"])
    assert [after[run] == before[run] for run in ("0001", "0002")] == [False, True]


def test_more_repeats_add_to_a_sweep(sweep):
    folder = sweep("--vary=assembly.rounds=1,2")["folder"]
    before = stamps(folder)
    assert len(sweep("--vary=assembly.rounds=1,2", "--repeat=2")["runs"]) == 4
    assert stamps(folder).items() > before.items()
    with pytest.raises(InputError, match="--repeat 2; give that or more"):
        sweep("--vary=assembly.rounds=1,2")


def test_a_folder_with_anything_else_in_it_is_left_alone(sweep, tmp_path):
    sweep("--out=kept")
    before = stamps("kept")
    with pytest.raises(InputError, match="other --vary values"):
        sweep("--out=kept", "--vary=assembly.rounds=1")
    with pytest.raises(InputError, match="in another place"):
        sweep("--out=kept", where=())
    with pytest.raises(InputError, match="is not empty"):
        sweep("--out=.")
    scenario_file(tmp_path, assembly__rounds=9)
    with pytest.raises(InputError, match="another scenario or other data"):
        sweep("--out=kept")
    Path("kept/sweep.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="is in format 2"):
        sweep("--out=kept")
    assert stamps("kept") == before


def test_a_second_sweep_and_a_changed_scenario_are_noticed(sweep, tmp_path):
    design = design_sweep(Path("scenario.yaml"), [], [], 1, lambda _: None)
    with open_folder(None, design, "simulated"), pytest.raises(InputError, match="another sweep"):
        sweep()
    scenario_file(tmp_path, assembly__rounds=9)
    with pytest.raises(InputError, match="changed during the sweep"):
        design.scenario_of(design.trials[0])


def test_on_a_local_cluster_ctrl_c_keeps_what_is_done_and_the_same_command_goes_on(spawn, tmp_path):
    path = scenario_file(tmp_path, control__period="150ms")
    command = ("sweep", path, "--workers=1", "--vary=control.steps=1,30", "--json")
    stopped = spawn(*command)
    folder = tmp_path / stopped.says(r"2 runs in (\S+)\n")[1]
    wait_for(lambda: committed_steps(folder / "runs/0002"), "the second run")
    stopped.child.send_signal(signal.SIGINT)
    assert stopped.summary(130)["status"] == "interrupted"
    assert len(table(folder / "results.csv")) == 1
    assert (folder / "report.html").exists()
    first = stamps(folder)["0001"]

    resumed = spawn(*command)
    assert [run["steps"] for run in resumed.summary()["runs"]] == [1, 30]
    assert stamps(folder)["0001"] == first
    assert len(resumed.stderr.splitlines()) == 3, resumed.stderr
    assert_simulators_bits(folder / "runs/0002")


@pytest.mark.browser
def test_the_report_draws_each_combination_and_shows_names_as_text(sweep, tab):  # noqa: F811
    name = HOSTILE_NAMES[2]
    result = sweep("--vary=assembly.method=dli,flood", f"--vary=name='{name}'")
    tab.open(Path(result["report"]).resolve().as_uri())
    errors = dli.simulate("scenario.yaml").steps["error"].tolist()
    for cost in ("time", "bytes"):
        plain, exact = tab.series(f"error-{cost}").values()
        assert plain == errors
        assert max(exact) < min(errors)
        assert {"exactly 0", f"flood, '{name}'"} <= set(tab.texts(f"error-{cost}"))
        assert next(iter(tab.series(f"last-error-{cost}").values())) == errors[-1:]


def test_simulated_runs_side_by_side_give_the_same_table(sweep):
    flags = (*DIVERGING, "--set=network.delay=10ms", "--set=network.jitter=1ms", "--repeat=2")
    alone, spread = (sweep(*flags, f"--out={n}", f"--jobs={n}", status=1) for n in (1, 2))
    assert alone["failed"] == 2
    assert spread["runs"] == alone["runs"]
    assert not Path("2/workers").exists()


def test_a_run_that_kills_its_worker_is_named_and_the_others_are_kept(sweep):
    Path("mine.py").write_text(
        "import os, sys, dli\n"
        "def build(fatal):\n"
        "    def slope(i, u):\n"
        "        if fatal and 'worker' in sys.argv[0]:\n"
        "            print('a last word', file=sys.stderr, flush=True)\n"
        "            os._exit(9)\n"
        "        return u[i]\n"
        "    return dli.problem(slope, lipschitz=1)\n"
    )
    problem = {"kind": "python", "entry": "mine.py:build"}
    scenario_file(Path(), (1, 1), problem=problem)
    with pytest.raises(RunError, match=r"before run 1 had ended; .* ends with: a last word"):
        sweep("--vary=problem.params.fatal=true,false", "--jobs=2", "--out=s")
    assert [row["run"] for row in table("s/results.csv")] == ["2"]


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (["--jobs=2"], "spoil each other's times"),
        (["--sbatch=--time=1"], "add --slurm"),
        (["--slurm", "--listen=127.0.0.1:7000"], "drop --slurm or --listen"),
    ],
)
def test_ways_to_spread_runs_that_cannot_work_are_refused(sweep, flags, fault):
    with pytest.raises(InputError, match=fault):
        sweep(*flags, where=())


def test_a_run_that_did_not_work_is_not_hidden_among_the_medians(sweep):
    flags = "--set=control.tolerance=1e-3", "--vary=control.steps=1,2000", "--out=sweep"
    assert "1 of 2 runs ended with a warning" in sweep(*flags, where=("--simulate",))
    assert Path("sweep/report.html").read_text().count("tolerance of 0.001 was not met") == 1
