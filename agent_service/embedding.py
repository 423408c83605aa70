"""An agent inside a controller's own program.

The agent lives on a thread of its own, so its streams go on however long the caller takes. All
agents of a process share that thread, since grpc.aio supports one event loop per process.
"""

import asyncio
import logging
import os
import threading
from collections.abc import AsyncIterator, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypedDict, TypeVar, Unpack

from numpy.typing import ArrayLike

from agent_service.controller_gateway import Replica, RunEnded
from agent_service.service import AgentOptions, AgentService
from dli.errors import InputError, describe
from dli.scenario import Scenario, load

T = TypeVar("T")
_log = logging.getLogger("dli")
_making_loop = threading.Lock()


class Flags(TypedDict, total=False):
    """As the flags of `dli agent`."""

    listen: str
    advertise: str
    state: str | os.PathLike[str]
    http: str
    tls: str | os.PathLike[str]
    insecure: bool


@cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="dli", daemon=True).start()
    return loop


def _submit(job: Coroutine[Any, Any, T]) -> Future[T]:
    with _making_loop:
        return asyncio.run_coroutine_threadsafe(job, _loop())


class _Embedded:
    """What the two faces share. Its coroutines run on the agent's loop."""

    def __init__(
        self, scenario: Scenario | str | os.PathLike[str], id: str, orchestrator: str, flags: Flags
    ) -> None:
        self._scenario = scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
        if not scenario.has_controllers:
            raise InputError(
                "must be `external` for a controller to give the blocks",
                file=scenario.path,
                key="problem.kind",
            )
        given: dict[str, Any] = {
            k: Path(str(v)) if k in ("state", "tls") else v
            for k, v in flags.items()
            if v is not None
        }
        self._options = AgentOptions([str(id)], orchestrator, **given)
        self._stack = AsyncExitStack()
        self.id = str(id)
        # Where each agent's block lies in a replica.
        self.blocks = dict(zip(scenario.ids, scenario.partition.blocks, strict=True))

    async def _open(self) -> None:
        opening = AgentService.opened(self._scenario, self._options, _log.info)
        self._service = await self._stack.enter_async_context(opening)
        self._serving = asyncio.create_task(self._service.serve())

    async def _assemble(self, block: ArrayLike) -> Replica:
        return await self._service.gateway.assemble(self._service.members[0], block)

    async def _close(self, error: BaseException | None) -> None:
        async with self._stack:
            if error is None or isinstance(error, RunEnded):
                self._service.gateway.finish()
            elif isinstance(error, Exception):
                self._service.gateway.finish(describe(error))
            else:
                # Ctrl-C or a cancellation: the run waits for this controller to be started again.
                self._service.stop()
            await self._serving


class Agent(_Embedded):
    """A controller's agent, from `connect`. `blocks[id]` is that agent's slice of a replica."""

    async def assemble(self, block: ArrayLike) -> Replica:
        """Submit this agent's block, and return its replica once the step has committed.

        Under `barrier: none` it returns at once, with the newest blocks and their ages.
        Raises `RunEnded` if there are no more steps.
        """
        return await asyncio.wrap_future(_submit(self._assemble(block)))


class BlockingAgent(_Embedded):
    """As `Agent`, with an `assemble` that blocks and needs no `await`."""

    def assemble(self, block: ArrayLike) -> Replica:
        """As `Agent.assemble`."""
        return _submit(self._assemble(block)).result()


@asynccontextmanager
async def connect(
    scenario: Scenario | str | os.PathLike[str], id: str, orchestrator: str, **flags: Unpack[Flags]
) -> AsyncIterator[Agent]:
    """Join a run of an `external` problem as the agent `id`, in an `async with` block.

    The block gets an `Agent`, and leaving it ends the run.

    scenario: a `Scenario`, or a file's path.
    orchestrator: its address, as HOST:PORT.
    flags: `listen`, `advertise`, `state`, `http`, `tls` and `insecure`, as for `dli agent`.
    """
    agent = Agent(scenario, id, orchestrator, flags)
    await asyncio.wrap_future(_submit(agent._open()))
    try:
        yield agent
    except BaseException as error:
        await asyncio.wrap_future(_submit(agent._close(error)))
        raise
    await asyncio.wrap_future(_submit(agent._close(None)))


@contextmanager
def connect_blocking(
    scenario: Scenario | str | os.PathLike[str], id: str, orchestrator: str, **flags: Unpack[Flags]
) -> Iterator[BlockingAgent]:
    """As `connect`, in a plain `with` block, which gets a `BlockingAgent`."""
    agent = BlockingAgent(scenario, id, orchestrator, flags)
    _submit(agent._open()).result()
    try:
        yield agent
    except BaseException as error:
        _submit(agent._close(error)).result()
        raise
    _submit(agent._close(None)).result()
