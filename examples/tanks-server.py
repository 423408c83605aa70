"""A plant as a plain gRPC program. It needs grpcio and grpcio-tools, and not dli.

Run it in the folder that has plant.proto: python tanks-server.py 127.0.0.1:7003
"""

import asyncio
import sys

import grpc

messages, services = grpc.protos_and_services("plant.proto")
AGENTS = ("upper", "lower")


class Tanks(services.PlantServiceServicer):
    """Two leaking tanks, each with a pump. The upper one leaks into the lower."""

    def __init__(self):
        self.run = None

    def begin(self, run):
        self.run, self.steps, self.decided = run, 0, set()
        self.flows, self.levels = dict.fromkeys(AGENTS, 0.0), dict.fromkeys(AGENTS, 0.0)
        self.answers = {0: asyncio.Future()}

    async def Step(self, request, context):
        if request.run != self.run and request.step == 0:
            self.begin(request.run)
        if request.run != self.run or request.step not in self.answers:
            await context.abort(grpc.StatusCode.ABORTED, "it cannot go to that step")
        # An earlier step gets its earlier answer, and the plant does not act.
        if request.step == self.steps:
            self.flows |= {each.agent: each.values[0] for each in request.decisions if each.values}
            self.decided |= {each.agent for each in request.decisions}
            if self.decided.union(request.absent) == set(AGENTS):
                self.act()
        levels = await asyncio.shield(self.answers[request.step])
        own = [{"agent": each.agent, "values": [levels[each.agent]]} for each in request.decisions]
        return messages.StepResponse(measurements=own)

    def act(self):
        upper, lower = self.levels.values()
        self.levels = {
            "upper": 0.7 * upper + self.flows["upper"],
            "lower": 0.5 * lower + 0.3 * upper + self.flows["lower"],
        }
        self.answers[self.steps].set_result(self.levels)
        self.steps, self.decided = self.steps + 1, set()
        self.answers[self.steps] = asyncio.Future()
        self.answers.pop(self.steps - 4, None)


async def serve(address):
    server = grpc.aio.server()
    services.add_PlantServiceServicer_to_server(Tanks(), server)
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


asyncio.run(serve(sys.argv[1]))
