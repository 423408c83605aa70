"""`dli orchestrator` and `dli agent`, started by hand."""

import json
import socket
from contextlib import ExitStack

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from tests.cluster.by_hand import Cluster
from tests.cluster.checks import assert_simulators_bits
from tests.cluster.relay import Relay
from tests.processes import committed_steps, fetch, free_address, scrape, wait_for
from tests.scenarios import scenario_file


def test_what_can_be_seen_of_a_live_cluster(spawn, tmp_path):
    """A path a – b – c, with a relay in front of every agent."""
    path = scenario_file(
        tmp_path,
        agents=[{"id": name, "size": 1000} for name in "abc"],
        problem={"kind": "assemble", "values": 1},
        assembly__rounds=1000,
        control={"steps": "forever"},
        runtime={"timeout": 120},
    )
    cluster = Cluster(spawn, path)
    listens, pages = ({name: free_address() for name in "abc"} for _ in range(2))
    with ExitStack() as stack:
        relays = {name: stack.enter_context(Relay(listens[name])) for name in "abc"}
        c_control = stack.enter_context(Relay(cluster.address))
        # Any start order: the agents come first.
        agents = {
            n: cluster.agent(
                n,
                f"--listen={listens[n]}",
                f"--advertise={relays[n].address}",
                f"--http={pages[n]}",
                f"--orchestrator={c_control.address if n == 'c' else cluster.address}",
            )
            for n in "cba"
        }
        agents["a"].says("waiting for the orchestrator")
        orchestrator = cluster.orchestrator()
        cluster.progresses(1)

        for address, service in (
            (cluster.address, "OrchestratorService"),
            (listens["a"], "PeerService"),
        ):
            with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
                answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
                assert answer.status == answer.SERVING
                reflected = ProtoReflectionDescriptorDatabase(channel)
                assert f"dli.v1.{service}" in reflected.get_services()
                assert reflected.FindFileContainingSymbol(f"dli.v1.{service}").package == "dli.v1"
        targets = json.loads(fetch(cluster.page, "/targets"))
        assert sorted(t for group in targets for t in group["targets"]) == sorted(pages.values())
        assert fetch(pages["a"], "/healthz") == "ok\n"

        # With `c` held back, nobody goes on: not even `a`, which doesn't hear from it.
        c_control.pause()
        orchestrator.says("agent 'c' has been silent")
        a, b, c, hub = map(scrape, (*pages.values(), cluster.page))
        done = [
            m["dli_round_duration_seconds_count", n] for m, n in zip((a, b, c), "abc", strict=True)
        ]
        assert max(done) - min(done) <= 1

        assert [relays[name].connections for name in "abc"] == [0, 1, 1]
        edges = [key[1:] for m in (a, b, c) for key in m if key[0] == "dli_edge_sent_bytes_total"]
        assert sorted(edges) == [("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")]
        # Labels are in alphabetical order: dst, then src.
        assert a["dli_edge_sent_bytes_total", "b", "a"] == pytest.approx(
            relays["b"].forward_bytes, rel=0.02
        )
        assert b["dli_edge_sent_bytes_total", "a", "b"] == pytest.approx(
            relays["b"].backward_bytes, rel=0.02
        )

        assert hub["dli_step",] == committed_steps(cluster.folder)
        assert (hub["dli_agents_connected",], hub["dli_recoveries_total",]) == (3, 0)
        assert hub["dli_replica_error", "a"] <= hub["dli_replica_error_bound",]
        assert ("dli_objective",) not in hub

        c_control.resume()
        orchestrator.child.terminate()
        assert orchestrator.summary(130)["status"] == "interrupted"
        for agent in agents.values():
            agent.wait(130)


def test_a_run_keeps_its_bits_through_cut_links_silent_links_and_restarts(spawn, tmp_path):
    path = scenario_file(
        tmp_path,
        (2, 1),
        control={"steps": 250, "eta": 0.005, "period": "20ms"},
        runtime={"timeout": 18, "join_timeout": 60},
    )
    cluster, listen = Cluster(spawn, path), free_address()
    with Relay(listen) as peer_link, Relay(cluster.address) as control_link:
        orchestrator = cluster.orchestrator()
        a = cluster.agent("a", f"--orchestrator={control_link.address}")
        b = cluster.agent("b", f"--listen={listen}", f"--advertise={peer_link.address}")
        cluster.progresses()
        for fault in (peer_link.cut, control_link.cut, peer_link.silence, control_link.silence):
            fault()
            cluster.progresses(5)
        b.kill()
        b = cluster.agent("b")
        cluster.progresses(5)
        orchestrator.kill()
        summary = cluster.orchestrator().summary()
        a.wait()
        b.wait()
    assert summary["recoveries"] >= 6
    assert summary["exact"]
    assert_simulators_bits(cluster.folder)
    assert cluster.orchestrator().summary() == summary
    assert "a different eta" in cluster.orchestrator("--set=control.eta=0.2").wait(2).stderr


def test_intruders_are_turned_away_and_a_leftover_does_not_join_the_next_run(spawn, tmp_path):
    path = scenario_file(
        tmp_path,
        (1, 1),
        control={"steps": "forever", "eta": 0.1, "period": "50ms"},
        runtime__timeout=60,
    )
    cluster = Cluster(spawn, path)
    orchestrator, both = cluster.orchestrator(), cluster.agent("a", "--id=b")
    cluster.progresses()
    twin, stranger = cluster.agent("b"), cluster.agent("b", "--set=problem.offset=0")
    second = spawn("orchestrator", path, f"--listen={free_address()}", f"--out={cluster.folder}")
    assert "'a', 'b' is already connected" in twin.wait(2).stderr
    assert "scenario differs from the orchestrator's in the problem" in stranger.wait(2).stderr
    assert "another orchestrator is using it" in second.wait(2).stderr
    assert scrape(cluster.page)["dli_recoveries_total",] == 0

    orchestrator.kill()
    cluster.folder = tmp_path / "next"
    cluster.orchestrator()
    assert "leftover from another run" in both.wait(2).stderr


def test_without_its_state_an_agent_is_healed_and_survivors_go_on_meanwhile(spawn, tmp_path):
    path = scenario_file(
        tmp_path,
        (1, 1, 1),
        "ring",
        control={"steps": "forever", "eta": 0.1, "period": "50ms"},
        runtime={"timeout": 5, "join_timeout": 60, "on_loss": "continue"},
    )
    cluster = Cluster(spawn, path)
    orchestrator, c = cluster.orchestrator(), cluster.agent("c")
    cluster.agent("a", "--id=b")
    cluster.progresses()
    c.kill()
    orchestrator.says(r"resuming from step \d+ without 'c'")
    cluster.progresses()
    assert scrape(cluster.page)["dli_agents_absent",] == 1
    for file in (tmp_path / "state-c").iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    cluster.agent("c")
    wait_for(lambda: scrape(cluster.page)["dli_agents_absent",] == 0)
    cluster.progresses()
    orchestrator.child.terminate()
    summary = orchestrator.summary(130)
    assert (summary["healed"], summary["exact"]) == (["c"], False)
    assert summary["degraded"][0]["absent"] == ["c"]
    refusal = spawn("run", "--resume", cluster.folder).wait(2).stderr
    assert "its agents keep their state elsewhere" in refusal


@pytest.mark.parametrize(("command", "flag"), [("orchestrator", "--listen"), ("agent", "--http")])
def test_a_port_in_use_is_an_error(spawn, tmp_path, command, flag):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        address = "{}:{}".format(*taken.getsockname())
        more = ["--id=a", f"--orchestrator={free_address()}"] if command == "agent" else []
        error = spawn(command, scenario_file(tmp_path), flag, address, *more).wait(2).stderr
    assert f"{flag}: cannot listen on {address}" in error
    assert "in use" in error
    assert not (tmp_path / "runs").exists()
