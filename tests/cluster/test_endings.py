"""The end of a run, and what a controller is told across restarts."""

from contextlib import suppress

import grpc
import numpy as np
import psutil
import pytest

import dli
from dli.wire.v1 import controller_pb2 as pb
from tests.cluster.by_hand import Cluster
from tests.cluster.relay import Relay
from tests.processes import PATIENCE_SECONDS, committed_steps, fetch, free_address, scrape, wait_for
from tests.scenarios import scenario_file

PRIVATE = {"telemetry": "scalars", "timeout": 60}


def test_an_agent_that_is_cut_off_at_the_end_still_gets_to_keep_its_result(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), runtime=PRIVATE)
    cluster = Cluster(spawn, path)
    with Relay(cluster.address) as link:
        link.cut_at = b"took all"
        orchestrator, a = cluster.orchestrator(), cluster.agent("a")
        b = spawn("agent", path, "--id=b", f"--orchestrator={link.address}")
        orchestrator.says("waiting: agent 'b' has not confirmed the shutdown")
        link.gate.set()
        assert orchestrator.summary()["status"] == "completed"
        a.wait()
        b.wait()
    [result] = tmp_path.glob("b-*.npz")
    assert np.load(result)["blocks"].tolist() == [dli.simulate(path).u[1]]


def test_another_process_can_keep_the_result_of_one_that_went_silent_at_the_end(spawn, tmp_path):
    """The agents' own scenario has full telemetry, so they must learn from the end what is due."""
    path = scenario_file(tmp_path, (1, 1), runtime={"timeout": 15, "join_timeout": 60})
    cluster = Cluster(spawn, path)
    with Relay(cluster.address) as link:
        link.pause_at = b"took all"
        orchestrator = cluster.orchestrator("--set=runtime.telemetry=scalars")
        a = spawn("agent", path, "--id=a", f"--orchestrator={cluster.address}")
        cluster.agent("b", f"--orchestrator={link.address}")
        a.wait()
        second = cluster.agent("b")
        assert orchestrator.summary()["status"] == "completed"
        second.wait()
    results = [*tmp_path.glob("a-*.npz"), *tmp_path.glob("state-b/*.npz")]
    assert [np.load(file)["blocks"][0] for file in results] == dli.simulate(path).u.tolist()


def test_dli_run_starts_an_agent_again_that_dies_before_it_has_kept_its_result(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), control__steps=1, runtime=PRIVATE)
    # The end is on its way for that long.
    run = spawn(
        "run", path, "--out=r", "--set=network.orchestrator.delay=1.5s", "--set=assembly.rounds=1"
    )
    b = run.agent("b")
    wait_for(lambda: committed_steps(tmp_path / "r"))
    b.kill()
    assert "starting it again" in run.wait().stderr
    assert len(list((tmp_path / "r/agents").glob("*.npz"))) == 2


@pytest.mark.prlimit
def test_a_result_that_cannot_be_kept_fails_the_run_until_it_is_resumed(spawn, tmp_path):
    control = {"steps": 20, "eta": 0.1, "period": "150ms"}
    path = scenario_file(tmp_path, (1, 1), control=control, runtime=PRIVATE)
    run = spawn("run", path, "--out=r", "--json")
    # Room for its saved state, but not for its result.
    run.agent("b").rlimit(psutil.RLIMIT_FSIZE, (1000, 1000))
    reason = run.summary(1)["reason"]
    assert reason.startswith("took all 20 steps, but agent 'b' cannot write the result to ")

    assert spawn("run", "--resume=r", "--json").summary()["status"] == "completed"
    blocks = [np.load(file)["blocks"][0] for file in sorted((tmp_path / "r/agents").iterdir())]
    assert blocks == dli.simulate(path).u.tolist()


def test_an_agent_that_stays_tells_of_an_end_once_and_keeps_its_metrics(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), control={"steps": 20, "eta": 0.1, "period": "50ms"})
    cluster, page = Cluster(spawn, path), free_address()
    orchestrator, a = cluster.orchestrator(), cluster.agent("a", "--stay", f"--http={page}")
    wait_for(lambda: scrape(cluster.page))
    cluster.agent("b")

    def watched_near_the_end():
        near = committed_steps(cluster.folder) >= 15
        with suppress(OSError):
            fetch(cluster.page, "/view")
        return near

    # The orchestrator stays a while for an open page, and `a` joins it again.
    wait_for(watched_near_the_end)
    orchestrator.wait()
    assert (a.stderr.count("completed"), a.stderr.count("the result is in")) == (1, 1)
    assert scrape(page)["dli_edge_round_trip_seconds", "b", "a"] > 0


@pytest.fixture
def controller():
    """An address for a sidecar, and a way to start an Assemble call there."""
    address = free_address()
    options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 200)]
    with grpc.insecure_channel(address, options) as channel:
        call = channel.unary_unary(
            "/dli.v1.ControllerService/Assemble",
            pb.AssembleRequest.SerializeToString,
            pb.AssembleResponse.FromString,
        )

        def assemble(**request):
            return call.future(pb.AssembleRequest(**request), PATIENCE_SECONDS, wait_for_ready=True)

        yield f"--controller={address}", assemble


def external(spawn, tmp_path):
    settings = {"problem": {"kind": "external"}, "control": {}, "runtime__timeout": 60}
    return Cluster(spawn, scenario_file(tmp_path, (1, 1), **settings))


def test_a_sidecar_that_is_started_again_repeats_its_last_answer(spawn, tmp_path, controller):
    (flag, assemble), cluster = controller, external(spawn, tmp_path)
    cluster.orchestrator()
    sidecar = cluster.agent("a", "--id=b", flag)
    calls = [assemble(agent=name, block=[2.0], step=0) for name in "ab"]
    answers = [call.result() for call in calls]
    sidecar.kill()
    cluster.agent("a", "--id=b", flag).says("for its controller")
    assert [assemble(agent=name, block=[2.0], step=0).result() for name in "ab"] == answers


def test_a_call_that_waits_for_the_start_hears_of_the_end(spawn, tmp_path, controller):
    (flag, assemble), cluster = controller, external(spawn, tmp_path)
    orchestrator = cluster.orchestrator()
    cluster.agent("a", "--stay", flag)
    waiting = assemble(block=[2.0], step=0)
    assert assemble(block=[]).code() == grpc.StatusCode.INVALID_ARGUMENT
    wait_for(lambda: scrape(cluster.page).get(("dli_agents_connected",)) == 1)
    orchestrator.child.terminate()
    assert waiting.code() == grpc.StatusCode.ABORTED


def test_a_controller_ends_the_run_through_its_sidecar(spawn, tmp_path, controller):
    (flag, assemble), cluster = controller, external(spawn, tmp_path)
    orchestrator, sidecar = cluster.orchestrator(), cluster.agent("a", "--id=b", flag)
    calls = [assemble(agent=name, block=[2.0], step=0) for name in "ab"]
    assert [call.result().step for call in calls] == [0, 0]
    address = flag.removeprefix("--controller=")
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        finish = channel.unary_unary("/dli.v1.ControllerService/Finish")
        finish(pb.FinishRequest().SerializeToString(), PATIENCE_SECONDS)
    summary = orchestrator.summary()
    assert (summary["status"], summary["steps"]) == ("completed", 1)
    sidecar.wait()
