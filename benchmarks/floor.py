"""The floor: rounds on bare grpc.aio streams, with no checks, metrics, saved state or protobuf.

    python -m benchmarks.floor GRAPH DIMENSION ROUNDS BARRIER_EVERY [scheduled]

Prints the seconds per round, and the orchestrator's processor seconds per round. The streams and
their messages are the product's, and so are the event loop and the allocator's settings. With
`scheduled`, the processes also share the cores as those of `dli run` do.
"""

import asyncio
import multiprocessing
import os
import sys
import time
from typing import Any

import grpc
import numpy as np

from benchmarks.plain import neighbours, next_replica
from dli_cli.launch import event_loop
from dli_cli.launch.scheduling import share_cores

_OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


class Node:
    """A server whose callers queue up, and the channels that it has dialled."""

    def __init__(self, number: int, ports: Any, ready: Any) -> None:
        self.number, self._ports, self._ready = number, ports, ready
        self._callers: asyncio.Queue[Any] = asyncio.Queue()
        self._kept: list[Any] = []

    async def open(self) -> None:
        async def hold(_: object, context: Any) -> None:
            self._callers.put_nowait(context)
            await asyncio.Future()

        server = grpc.aio.server(options=_OPTIONS)
        methods = {"Talk": grpc.stream_stream_rpc_method_handler(hold)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Floor", methods)])
        self._ports[self.number] = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        self._kept.append(server)
        await asyncio.to_thread(self._ready.wait)

    def dial(self, other: int) -> Any:
        self._kept.append(grpc.aio.insecure_channel(f"127.0.0.1:{self._ports[other]}", _OPTIONS))
        return self._kept[-1].stream_stream("/Floor/Talk")()

    async def callers(self, count: int) -> list[Any]:
        return [await self._callers.get() for _ in range(count)]


async def agent(node: Node, near: list[int], dimension: int, rounds: int, every: int) -> None:
    await node.open()
    peers = [node.dial(other) for other in near if other > node.number]
    peers += await node.callers(len(near) - len(peers))
    barrier = node.dial(-1)
    await barrier.write(b".")
    await barrier.read()
    replica = np.zeros(dimension)
    for done in range(rounds):
        frame = replica.tobytes()
        outgoing = [(peer, frame) for peer in peers]
        if done and done % every == 0:
            outgoing.append((barrier, b"."))
        heard = await _swap(outgoing, at_once=len(frame) > 2**15)
        replica = next_replica(
            node.number, replica, map(np.frombuffer, heard[: len(near)]), len(near)
        )
    await barrier.write(b".")
    await asyncio.Future()


async def _swap(outgoing: list[tuple[Any, bytes]], at_once: bool) -> list[bytes]:
    """Tasks cost time, but large writes block until the other end reads."""
    if at_once:
        reads = [stream.read() for stream, _ in outgoing]
        return await asyncio.gather(*reads, *(stream.write(data) for stream, data in outgoing))
    for stream, data in outgoing:
        await stream.write(data)
    return [await stream.read() for stream, _ in outgoing]


async def orchestrator(node: Node, agents: int, rounds: int, every: int) -> None:
    await node.open()
    streams = await node.callers(agents)
    releases = []
    for _ in range(0, rounds + every, every):
        for stream in streams:
            await stream.read()
        releases.append((time.perf_counter(), time.process_time()))
        for stream in streams:
            await stream.write(b".")
    print(*np.subtract(releases[-1], releases[0]) / rounds, flush=True)
    os._exit(0)


def main(graph: str, dimension: int, rounds: int, every: int, scheduled: bool) -> None:
    near = neighbours(graph)
    # Nothing has used gRPC yet, so forking is safe.
    context = multiprocessing.get_context("fork")
    shared = context.Array("i", len(near) + 1, lock=False), context.Barrier(len(near) + 1)

    def play(number: int) -> None:
        node = Node(number, *shared)
        if scheduled:
            share_cores(0, None if number < 0 else number, len(near))
        if number < 0:
            event_loop.run(orchestrator(node, len(near), rounds, every))
        else:
            event_loop.run(agent(node, near[number], dimension, rounds, every))

    processes = [context.Process(target=play, args=(number,)) for number in range(-1, len(near))]
    for process in processes:
        process.start()
    processes[0].join(600)
    for process in processes:
        process.kill()


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:5]), scheduled=sys.argv[5:] == ["scheduled"])
