"""D+LI inside someone else's loop."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import dli
from tests.processes import free_address
from tests.scenarios import scenario, scenario_file

PROTO = Path(__file__).parents[2] / "proto"
VALUES = np.arange(12.0).reshape(3, 4) ** 1.5

# Two agents in one program: one awaited, one blocking. The first blocks its own loop for longer
# than the run's timeout.
EMBEDDED = """
import asyncio, json, sys, threading, time
import numpy as np
from agent_service import connect, connect_blocking

path, orchestrator, values = sys.argv[1], sys.argv[2], np.array(json.loads(sys.argv[3]))
seen = {"a": [], "b": []}

def note(agent, replica):
    seen[agent.id].append([replica.step, np.asarray(replica).tolist(), replica.error_bound])

def blocking():
    with connect_blocking(path, "b", orchestrator) as agent:
        for row in values:
            note(agent, agent.assemble(row[agent.blocks["b"]]))

async def awaited():
    async with connect(path, "a", orchestrator) as agent:
        for step, row in enumerate(values):
            time.sleep(10 * (step == 1))
            note(agent, await agent.assemble(row[agent.blocks["a"]]))

thread = threading.Thread(target=blocking)
thread.start()
asyncio.run(awaited())
thread.join()
print(json.dumps(seen))
"""

# Knows only the code generated from proto/, under the name that protoc gives it.
CLIENT = """
import json, sys
import grpc
from dli.v1 import controller_pb2 as pb, controller_pb2_grpc

stub = controller_pb2_grpc.ControllerServiceStub(
    grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
)
def refused(**request):
    try:
        stub.Assemble(pb.AssembleRequest(**request))
    except grpc.RpcError as error:
        return error.code().name

[own] = [block for block in stub.Describe(pb.DescribeRequest()).blocks if block.writable]
seen = {"steps": []}
seen["refusals"] = [refused(agent="a", block=[1, 2]), refused(block=[1, 2]), refused(block=[1e999])]
for step, row in enumerate(json.loads(sys.argv[2])):
    request = pb.AssembleRequest(block=row[own.offset : own.offset + own.size], step=step)
    answer = stub.Assemble(request)
    seen["steps"].append([answer.step, list(answer.replica), answer.error_bound])
    if step == 0:
        assert stub.Assemble(request) == answer
        seen["refusals"].append(refused(block=[1], step=7))
print(json.dumps(seen))
"""


def test_embedded_agents_and_a_sidecar_assemble_what_the_simulator_does(spawn, tmp_path):
    path = scenario_file(
        tmp_path,
        problem={"kind": "external"},
        control={},
        runtime={"timeout": 9, "join_timeout": 60},
    )
    address, rows = free_address(), json.dumps(VALUES.tolist())
    generated = tmp_path / "generated"
    (generated / "dli").mkdir(parents=True)
    (generated / "dli/__init__.py").touch()
    outputs = (f"--python_out={generated}", f"--grpc_python_out={generated}")
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO}", *outputs]
    subprocess.run([*protoc, "dli/v1/controller.proto"], check=True)

    orchestrator = spawn("orchestrator", path, f"--listen={address}", "--json")
    sidecar = spawn("agent", path, "--id=c", f"--orchestrator={address}")
    embedded = spawn(path, address, rows, program=("-c", EMBEDDED))
    controller = sidecar.says(r"for its controller on (127\.0\.0\.1:\d+)")[1]
    client = spawn(controller, rows, program=("-c", CLIENT), cwd=generated).summary()
    seen = embedded.summary() | {"c": client["steps"]}

    summary = orchestrator.summary()
    sidecar.wait()
    assert (summary["status"], summary["steps"], summary["recoveries"]) == ("completed", 3, 0)
    assert "agent 'a' is waiting for its controller's block" in orchestrator.stderr
    assert embedded.stderr == ""
    assert client["refusals"] == [
        "PERMISSION_DENIED",
        *["INVALID_ARGUMENT"] * 2,
        "FAILED_PRECONDITION",
    ]
    for step in range(3):
        given = scenario(
            problem={"kind": "assemble", "values": VALUES}, control={"steps": step + 1}
        )
        expected = dli.simulate(given)
        for name, replica in zip("abc", expected.replicas, strict=True):
            assert seen[name][step] == [step, replica.tolist(), expected.summary["error_bound"]]


FAILING = """
import sys, threading
from agent_service import RunEnded, connect_blocking

def other():
    with connect_blocking(sys.argv[1], "b", sys.argv[2]) as agent:
        try:
            while True:
                agent.assemble(1.0)
        except RunEnded as ended:
            print(ended)

threading.Thread(target=other).start()
try:
    with connect_blocking(sys.argv[1], "a", sys.argv[2]) as agent:
        agent.assemble([2.0])
        agent.assemble([2.0, 3.0])
except ValueError:
    pass
"""


def test_a_controller_that_fails_ends_the_run_and_the_others_hear_why(spawn, tmp_path):
    path = scenario_file(tmp_path, (1, 1), problem={"kind": "external"}, control={})
    address = free_address()
    orchestrator = spawn("orchestrator", path, f"--listen={address}", "--json")
    controllers = spawn(path, address, program=("-c", FAILING)).wait()
    reason = orchestrator.summary(1)["reason"]
    assert reason.startswith("the controller of 'a' failed at step 1: InputError: the block of 'a'")
    assert controllers.stdout == f"the run has ended (failed): {reason}\n"
