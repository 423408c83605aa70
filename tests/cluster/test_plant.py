"""A plant as a process of its own, with real faults."""

import shutil
import signal
import socket
from contextlib import suppress

import grpc
import numpy as np
import psutil
import pytest

import dli
from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire.tls import Credentials
from dli.wire.v1 import plant_pb2 as pb
from tests.cluster.by_hand import Cluster
from tests.cluster.checks import assert_simulators_bits
from tests.manual import shell
from tests.processes import EXAMPLES, all_gone, free_address, progresses, scrape, wait_for

TANKS = """
import numpy as np
import dli

def build(fails_at=None):
    def respond(step, blocks, levels):
        if step == fails_at:
            raise ArithmeticError("the pipe has burst")
        levels = levels / 2 + np.concatenate(blocks)
        return levels, levels

    return dli.plant(respond, np.zeros(2))
"""


@pytest.fixture
def tanks(tmp_path):
    shutil.copy(EXAMPLES / "tanks.py", tmp_path)
    (tmp_path / "plant.py").write_text(TANKS)
    text = (EXAMPLES / "tanks.yaml").read_text()
    path = tmp_path / "tanks.yaml"
    path.write_text(text.replace('{address: "127.0.0.1:7003"}', "{entry: plant.py:build}"))
    return path


def plant_of(run):
    def find():
        for child in run.children():
            with suppress(psutil.Error):
                if "plant" in child.cmdline():
                    return child
        return None

    return wait_for(find, "the plant")


def test_killing_the_plant_an_agent_and_the_orchestrator_changes_no_bit(spawn, tmp_path):
    folder, steps = tmp_path / "run", "--set=control.steps=40"
    run = spawn("run", EXAMPLES / "rooms.yaml", "--workers=2", "--out", folder, steps)
    progresses(folder)
    plant_of(run).kill()
    run.says("the plant was killed by SIGKILL; starting it again")
    progresses(folder)
    run.agent("hall").kill()
    progresses(folder)
    children = run.children()
    run.child.kill()
    wait_for(lambda: all_gone(children), "the agents and the plant to stop")
    spawn("run", "--resume", folder).wait()
    real, simulated = assert_simulators_bits(folder)
    assert real.summary["exact"]
    assert all(np.array_equal(real.measured[name], simulated.measured[name]) for name in real.ids)


def test_a_plant_that_raises_ends_the_run_with_the_step_and_the_cause(spawn, tanks):
    summary = spawn("run", tanks, "--set=plant.params.fails_at=3", "--json").summary(1)
    assert summary["steps"] == 3
    assert summary["reason"].startswith(
        "the plant failed at step 3: ArithmeticError: the pipe has burst (plant.py, line 8"
    )


FLAKY = """
import pathlib
import numpy as np
import dli

def build():
    def respond(step, blocks, levels):
        levels = levels / 2 + np.concatenate(blocks)
        broken = step == 5 and pathlib.Path("broken").exists()
        return levels + (np.nan if broken else 0), levels

    return dli.plant(respond, np.zeros(2))
"""


@pytest.mark.parametrize("barrier", ["round", "none"])
def test_after_a_nan_the_same_plant_process_serves_the_resumed_run(spawn, tanks, barrier):
    (tanks.parent / "plant.py").write_text(FLAKY)
    (broken := tanks.parent / "broken").touch()
    address = free_address()
    spawn("plant", tanks, f"--listen={address}")
    sets = ("control.period=50ms", "control.steps=12", f"runtime.barrier={barrier}")
    flags = (f"--set={each}" for each in (*sets, f"plant={{address: '{address}'}}"))
    failed = spawn("run", tanks, *flags, "--out=run", "--json").summary(1)
    assert "the plant failed at step 5: ValueError: agent 'upper' measures nan" in failed["reason"]
    broken.unlink()
    assert spawn("run", "--resume=run", "--json").summary()["steps"] == 12


SLOW_SERVER = """
import sys, time, grpc
from concurrent.futures import ThreadPoolExecutor
from dli.wire.v1 import plant_pb2 as pb

def step(request, context):
    if request.step:
        print("called", file=sys.stderr, flush=True)
        time.sleep(7)
    return pb.StepResponse(measurements=request.decisions)

coding = pb.StepRequest.FromString, pb.StepResponse.SerializeToString
methods = {"Step": grpc.unary_unary_rpc_method_handler(step, *coding)}
handler = grpc.method_handlers_generic_handler("dli.v1.PlantService", methods)
server = grpc.server(ThreadPoolExecutor(4), [handler])
server.add_insecure_port(sys.argv[1])
server.start()
server.wait_for_termination()
"""


@pytest.mark.parametrize("frozen", [False, True])
def test_a_server_with_default_options_may_answer_slowly_but_not_freeze(spawn, tanks, frozen):
    address = free_address()
    server = spawn(address, program=("-c", SLOW_SERVER))
    sets = ("control.steps=2", "runtime.timeout=2")
    flags = (f"--set={each}" for each in (*sets, f"plant={{address: '{address}'}}"))
    run = spawn("run", tanks, *flags, "--workers=1", "--json")
    server.says("called")
    if frozen:
        server.child.send_signal(signal.SIGSTOP)
        assert f"no answer from {address} for 2 s" in run.summary(1)["reason"]
    else:
        assert run.summary()["status"] == "completed"
        assert server.stderr.count("called") == 1


def test_a_plant_that_stays_away_fails_the_run_after_the_timeout(spawn, tanks):
    address = free_address()
    plant = spawn("plant", tanks, f"--listen={address}")
    sets = ("control.period=50ms", "control.steps=9999", "runtime.timeout=2")
    run = spawn(
        "run",
        tanks,
        *(f"--set={each}" for each in sets),
        f"--set=plant={{address: '{address}'}}",
        "--out=run",
        "--json",
    )
    progresses(tanks.parent / "run")
    plant.child.terminate()
    plant.wait()
    assert f"no answer from {address} for 2 s" in run.summary(1)["reason"]


def test_the_service_under_tls_answers_each_agent_for_itself_and_acts_once(spawn, tanks, tmp_path):
    shell(f"dli certs {tanks} --out keys", tmp_path)
    cluster, address, page = Cluster(spawn, tanks), free_address(), free_address()
    spawn("plant", tanks, f"--listen={address}", f"--http={page}", "--tls=keys/plant")
    for name in ("upper", "lower"):
        cluster.agent(name, f"--plant={address}", f"--tls=keys/agent-{name}")
    cluster.orchestrator("--tls=keys/orchestrator").wait()
    assert_simulators_bits(cluster.folder)
    assert scrape(page)["dli_plant_step",] == 100

    keys = Credentials.load(tmp_path / "keys/agent-upper").for_channel()
    options = [("grpc.ssl_target_name_override", identity.PLANT), ("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(address, keys, options) as channel:
        method = channel.unary_unary(
            "/dli.v1.PlantService/Step",
            pb.StepRequest.SerializeToString,
            pb.StepResponse.FromString,
        )

        def call(step, values, agent="upper", **more):
            decisions = [{"agent": agent, "values": values}]
            request = pb.StepRequest(
                run="second", step=step, decisions=decisions, absent=["lower"], **more
            )
            try:
                return [(m.agent, *m.values) for m in method(request, timeout=60).measurements]
            except grpc.RpcError as error:
                return error.details()

        assert call(0, [4]) == call(0, [9]) == [("upper", 4)]
        # With no values, the last decision is held.
        assert [call(step, [])[0][1] for step in range(1, 5)] == [6, 7, 7.5, 7.75]
        assert "cannot go back" in call(0, [4])
        assert "has lost its state" in call(6, [4])
        assert "not for 'lower'" in call(5, [1], "lower")
        assert "must be 1 finite values" in call(5, [1, 2])
        assert "another problem or plant" in call(5, [1], fingerprint="0")
    assert scrape(page)["dli_plant_repeated_calls_total",] == 1


def test_a_plain_grpc_program_serves_the_plant(spawn, tmp_path):
    shell("dli init tanks", tmp_path)
    assert "import dli" not in (tmp_path / "tanks-server.py").read_text()
    address = free_address()
    spawn(address, program=["tanks-server.py"])

    def listens():
        with suppress(OSError), socket.create_connection(Address.parse(address, "")):
            return True

    wait_for(listens, "the plant")
    sets = (f"--set=plant.address={address}", "--set=control.period=20ms")
    run = spawn("run", "tanks.yaml", *sets, "--out=run")
    progresses(tmp_path / "run")
    run.agent("lower").kill()
    run.wait()
    done, u, levels = dli.load_run(tmp_path / "run"), np.zeros(2), np.zeros(2)
    assert done.summary["recoveries"]
    for step in range(100):
        levels = [[0.7, 0], [0.3, 0.5]] @ levels + u
        u = np.clip(u - 0.1 * (levels - 2), 0, 5)
        assert done.trajectory[step + 1] == pytest.approx(u, abs=1e-12)


SLOW_START = """
import time
import dli

def build():
    def update(i, block, u, step, measured):
        time.sleep(1.5 * (step == 0))
        return measured[0] - step

    return dli.problem(update=update)

def plant():
    return dli.plant(lambda step, blocks, state: ([step, step], state))
"""


def test_the_plant_keeps_step_with_agents_whose_first_step_is_slow(spawn, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_START)
    (tmp_path / "slow.yaml").write_text(
        "agents: [a, b]\ngraph: {kind: path}\nproblem: {kind: python, entry: slow.py:build}\n"
        "plant: slow.py:plant\ncontrol: {period: 200ms, steps: 10}\nruntime: {barrier: none}\n"
    )
    spawn("run", "slow.yaml", "--out", "run").wait()
    assert np.median(np.abs(dli.load_run(tmp_path / "run").trajectory)) == 0
