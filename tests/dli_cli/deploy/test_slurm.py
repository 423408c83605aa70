"""Jobs and sweeps on a real Slurm cluster of two nodes, and the same tasks under mpiexec."""

import math
import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from dli.errors import InputError, RunError
from dli_cli.deploy.slurm import write_slurm
from dli_cli.launch.job_folder import JobFolder
from dli_cli.launch.task import own_rank
from tests.cluster.checks import assert_simulators_bits
from tests.dli_cli.deploy.slurm_cluster import slurm_cluster
from tests.processes import Process, progresses, wait_for
from tests.scenarios import scenario, scenario_file

DLI = (sys.executable, "-P", "-m", "dli_cli")
MPIEXEC = Path(sys.executable).with_name("mpiexec")


@pytest.fixture(scope="module")
def cluster():
    with slurm_cluster() as running:
        yield running


@pytest.fixture
def start(cluster, tmp_path):
    """Starts a command on the login node. What is left of it ends with the cluster."""
    started = []

    def start(*command):
        whole = [*cluster.inside(tmp_path), *map(str, command)]
        started.append(Process(whole, tmp_path, len(started)))
        return started[-1]

    return start


@pytest.mark.slurm
def test_a_job_on_two_nodes_is_requeued_near_its_limit_and_ends_with_the_simulators_bits(
    cluster, start, tmp_path
):
    path = scenario_file(tmp_path, (2, 1, 1), control__steps=40, control__period="100ms")
    home = tmp_path / "Jo's $job"
    start(*DLI, "deploy", "slurm", path, "--workers=2", "--out", home).wait()
    job = cluster.call("sbatch", "--parsable", "--nodes=2", home / "job.sbatch")
    progresses(home / "run")
    # What Slurm sends a minute before the time limit.
    cluster.call("scancel", "--batch", "--signal=USR1", job)
    facts = cluster.ended(job)
    log = (home / "job.log").read_text()
    assert [facts[key] for key in ("JobState", "Restarts", "NumNodes")] == ["COMPLETED", "1", "2"]
    assert "interrupted after" in log
    assert "completed after 40 steps" in log
    assert_simulators_bits(home / "run")
    assert list((home / "meeting").iterdir()) == []


@pytest.mark.slurm
def test_a_failed_run_fails_its_job_and_says_why(cluster, tmp_path):
    diverging = {"problem__lower": -math.inf, "problem__upper": math.inf, "control__eta": 1e30}
    write_slurm(scenario(control__steps=20, **diverging), tmp_path, workers=1)
    # As from a shell that is itself one of as many tasks.
    inherited = "env", "PMI_RANK=0", "PMI_SIZE=2"
    facts = cluster.ended(cluster.call(*inherited, "sbatch", "--parsable", tmp_path / "job.sbatch"))
    assert (facts["JobState"], facts["ExitCode"]) == ("FAILED", "1:0")
    assert (tmp_path / "job.log").read_text().count("non-finite") == 1


@pytest.mark.slurm
def test_the_same_tasks_run_under_mpiexec_and_a_finished_run_is_left_alone(start, tmp_path):
    write_slurm(scenario(), tmp_path / "job", workers=2)
    stamps = set()
    for _ in range(2):
        assert "completed" in start(MPIEXEC, "-n", 3, *DLI, "task", "job").wait().stdout
        stamps.add((tmp_path / "job/run/summary.json").stat().st_mtime_ns)
    assert len(stamps) == 1
    assert_simulators_bits(tmp_path / "job/run")


@pytest.mark.slurm
def test_a_sweep_goes_on_with_the_job_of_a_command_that_was_killed(cluster, start, tmp_path):
    path = scenario_file(tmp_path)
    sweep = (*DLI, "sweep", path, "--slurm", "--workers=1", "--jobs=2", "--out=s", "--json")
    sweep += ("--vary=assembly.method=dli,chebyshev,flood", "--sbatch=--hold")
    first = start(*sweep)
    job = first.says(r"Slurm job (\d+)")[1]
    psutil.Process(first.child.pid).children()[0].send_signal(signal.SIGKILL)
    first.child.wait()
    second = start(*sweep)
    second.says("an earlier command has left")
    cluster.call("scontrol", "release", job)
    runs = second.summary()["runs"]
    assert "Slurm job" not in second.stderr
    assert [run["clock"] for run in runs] == 3 * ["measured"]
    for run in runs:
        assert_simulators_bits(tmp_path / "s" / run["folder"])
    assert cluster.facts(f"{job}_0")["NodeList"] != cluster.facts(f"{job}_1")["NodeList"]


@pytest.mark.slurm
def test_an_interrupted_sweep_cancels_its_job(cluster, start, tmp_path):
    path = scenario_file(tmp_path)
    sweep = start(*DLI, "sweep", path, "--slurm", "--simulate", "--sbatch=--hold")
    job = sweep.says(r"Slurm job (\d+)")[1]
    psutil.Process(sweep.child.pid).children()[0].terminate()
    sweep.wait(130)
    wait_for(lambda: cluster.facts(job)["JobState"] == "CANCELLED", "the cancellation")


@pytest.mark.parametrize(
    ("variables", "outcome"),
    [
        ({"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "3"}, 2),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1", "PMI_RANK": "1", "PMI_SIZE": "3"}, 1),
        # Inherited from an interactive shell.
        ({"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "3", "PMI_RANK": "0", "PMI_SIZE": "1"}, 2),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "3"}, 0),
        ({"PMI_RANK": "0", "PMI_SIZE": "2"}, "this job has 3 tasks, not 2"),
        # A batch script that calls the command without srun.
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "3"}, "has no rank; start it with `srun"),
    ],
)
def test_a_task_takes_its_rank_from_its_launcher(monkeypatch, variables, outcome):
    monkeypatch.setattr(os, "environ", variables)
    if isinstance(outcome, int):
        assert own_rank(3) == outcome
    else:
        with pytest.raises(InputError, match=outcome):
            own_rank(3)


def test_a_task_takes_no_address_from_an_earlier_start(tmp_path):
    (tmp_path / "meeting").mkdir()
    (tmp_path / "meeting/earlier.request").touch()
    assert JobFolder(tmp_path).answer("gone:1") == 1
    with pytest.raises(RunError, match="task 0 has not answered"):
        JobFolder(tmp_path).ask(0.0)


def test_a_jobs_keys_are_closed_to_other_users_and_bad_input_is_named(tmp_path):
    write_slurm(scenario(), tmp_path / "job", workers=None)
    assert (tmp_path / "job/tls").stat().st_mode & 0o077 == 0
    assert JobFolder(tmp_path / "job").groups() == [["a"], ["b"], ["c"]]
    with pytest.raises(InputError, match="cannot log to a path with '%'"):
        write_slurm(scenario(), tmp_path / "100%", workers=1)
    with pytest.raises(InputError, match="external controllers"):
        write_slurm(scenario(problem={"kind": "external"}, control={}), tmp_path / "x", workers=1)
    with pytest.raises(InputError, match=r"cannot read its job\.json"):
        JobFolder(tmp_path).groups()
