"""`dli run`, undisturbed."""

import json
import re
import socket

import numpy as np
import psutil
import pytest

import dli
from dli.runtime.address import reserved_port
from dli_cli.launch.cluster import run_cluster
from tests.cluster.checks import assert_simulators_bits
from tests.processes import EXAMPLES
from tests.scenarios import scenario_file

# From an independent dense implementation of the paper.
B_U = [-0.22606182646250325, -0.10766073035844682, -0.27374209307259756, -0.1298594149607772]


def test_experiment_b_on_four_processes_gives_the_published_numbers_and_ends_cleanly(
    spawn, tmp_path
):
    run = spawn("run", EXAMPLES / "paper-b.yaml", "--json")
    agents = [run.agent(name) for name in ("bus3", "bus6", "bus9", "bus12")]
    summary = run.summary()
    assert len({agent.pid for agent in agents}) == 4
    assert not psutil.wait_procs(agents, timeout=0)[1]
    assert re.fullmatch(r"live page: http://127\.0\.0\.1:\d+/\n", run.stderr)
    assert summary["u"] == pytest.approx(B_U, abs=1e-9)
    assert summary["objective"] == pytest.approx(0.12158888986987079, abs=1e-9)
    assert summary["violation"] == pytest.approx(0.023664354586238882, abs=1e-9)

    [folder] = (tmp_path / "runs").iterdir()
    assert json.loads((folder / "summary.json").read_text()) == summary
    real, simulated = assert_simulators_bits(folder)
    assert real.edges["bytes_sent"].tolist() == simulated.edges["bytes_sent"].tolist()
    assert (real.edges["round_trip_seconds"] > 0).all()
    assert (real.agents["compute_seconds"] > 0).all()


@pytest.mark.parametrize(
    ("example", "options", "expected"),
    [
        ("paper-a", "runtime.barrier=step", {"u": [1, 1, 1, 0], "objective": 9}),
        ("paper-b", "assembly.method=mixing", {"objective": 0.3393278266520857}),
        (
            "paper-c",
            "runtime.barrier=step",
            {"error_max": 0.013141468158542996, "violation": 0.002028814342282262},
        ),
    ],
)
def test_the_other_experiments_on_two_workers(spawn, tmp_path, example, options, expected):
    run = spawn(
        "run", EXAMPLES / f"{example}.yaml", "--workers=2", f"--set={options}", "--out=r", "--json"
    )
    summary = run.summary()
    for key, value in expected.items():
        assert summary[key] == pytest.approx(value, abs=1e-9)
    assert_simulators_bits(tmp_path / "r")


@pytest.mark.parametrize(("method", "rounds"), [("chebyshev", 383), ("flood", 32)])
def test_six_digits_on_a_ring_of_64_over_grpc(spawn, tmp_path, method, rounds):
    values = np.random.default_rng(0).normal(size=64)
    path = scenario_file(
        tmp_path,
        agents={"count": 64},
        graph="ring",
        problem={"kind": "assemble", "values": values.tolist()},
        assembly={"method": method, "rounds": rounds},
        control={},
    )
    spawn("run", path, "--workers=2", "--out=r").wait()
    run, _ = assert_simulators_bits(tmp_path / "r")
    assert np.linalg.norm(run.replicas - values) <= 1e-6 * 8 * np.linalg.norm(values)


def test_frames_of_16_megabytes_pass_both_ways_at_once(spawn, tmp_path):
    np.save(tmp_path / "u.npy", np.random.default_rng(0).normal(size=2**21))
    problem = {"kind": "assemble", "values": "u.npy"}
    path = scenario_file(
        tmp_path, agents={"count": 2, "size": 2**20}, problem=problem, control={"steps": 2}
    )
    summary = spawn("run", path, "--out=r", "--json").summary()
    assert (summary["bytes_sent"], summary["u"]) == (2 * 4 * (2**24 + 61), None)
    assert_simulators_bits(tmp_path / "r")


def test_under_scalar_telemetry_each_agent_keeps_its_result_and_the_run_converges(spawn, tmp_path):
    control = {"steps": 1000, "eta": 0.2, "tolerance": 1e-4}
    path = scenario_file(tmp_path, (2, 1), control=control, runtime__telemetry="scalars")
    summary = spawn("run", path, "--out=r", "--json").summary()
    simulated = dli.simulate(path)
    assert (summary["status"], summary["steps"]) == ("converged", simulated.summary["steps"])
    assert summary["u"] is summary["error_final"] is summary["objective"] is None
    assert (
        dli.load_run(tmp_path / "r").steps["error_bound"].tolist()
        == simulated.steps["error_bound"].tolist()
    )
    results = [dict(np.load(file)) for file in sorted((tmp_path / "r/agents").iterdir())]
    assert [result["ids"].tolist() for result in results] == [["a"], ["b"]]
    assert np.concatenate([result["blocks"] for result in results]).tolist() == simulated.u.tolist()


def test_bad_input_gets_one_line_and_leaves_nothing_behind(spawn, tmp_path):
    path = scenario_file(tmp_path, assembly__alpha=0.9)
    run = spawn("run", path, "--json").wait(2)
    assert run.stdout == ""
    assert re.fullmatch(rf"error: {path}: assembly\.alpha: .*safe range.*\n", run.stderr)
    assert not (tmp_path / "runs").exists()


def test_a_run_listens_where_it_is_told_but_only_on_loopback(spawn):
    with reserved_port() as address:
        run = spawn(
            "run", EXAMPLES / "paper-a.yaml", "--json", "--workers=2", f"--listen={address}"
        )
        assert run.summary()["u"] == [1, 1, 1, 0]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(dli.InputError, match=f"--listen: .*{listen}"):
            run_cluster(EXAMPLES / "paper-a.yaml", listen=listen)
    with pytest.raises(dli.InputError, match="use `dli orchestrator`"):
        run_cluster(EXAMPLES / "paper-a.yaml", listen=":7000")
