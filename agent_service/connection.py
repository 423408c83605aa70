"""A group's stream to the orchestrator, and the tasks and the end of its part in one run."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from agent_service import actions as do
from agent_service.barrier.peers import redial_pauses
from agent_service.counters import Counters
from agent_service.plant_client import PlantClient
from agent_service.state_store import StateStore
from dli.errors import PeerError, RunError
from dli.numerics.arrays import Vector
from dli.record.files import DONE
from dli.runtime import identity
from dli.runtime.address import Address
from dli.runtime.main_thread import MainThread
from dli.runtime.timeouts import TICK_SECONDS
from dli.scenario import Scenario
from dli.wire.messages import parse, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import JOIN, Names, Transport
from dli.wire.v1 import orchestrator_pb2 as pb


@dataclass(frozen=True)
class Host:
    """What a group's process has, whichever run it is in."""

    scenario: Scenario
    members: tuple[int, ...]
    orchestrator: Address
    transport: Transport
    store: StateStore
    counters: Counters
    # Where a user's code runs, so that heartbeats go on meanwhile.
    main: MainThread | None
    join_timeout_seconds: float
    # Gives the addresses to announce: for peers, and for Prometheus if there is one.
    addresses: Callable[[], Awaitable[tuple[str, str]]]
    say: Callable[[str], None]
    deliver: Callable[[do.Deliver], None]
    redeliver: Callable[[do.Deliver], None]
    # Keeps the result of a run that has ended. Gives the reason if it can't.
    keep_result: Callable[[do.Exit], str]
    plant: PlantClient | None = None


class Machine(Protocol):
    """The events that a group's state machine takes under any schedule."""

    run: str

    @property
    def next_step(self) -> int | None: ...

    def dialled(self, address: str, metrics_address: str) -> Sequence[object]: ...

    def disconnected(self, reason: str) -> Sequence[object]: ...

    def on_message(self, response: pb.JoinResponse) -> Sequence[object]: ...

    def offer(self, agent: int, block: Vector) -> Sequence[object]: ...

    def leave(self, reason: str, failed: bool = True) -> Sequence[object]: ...

    def tick(self) -> Sequence[object]: ...


class Links(Protocol):
    def tick(self) -> None: ...

    def close(self) -> None: ...

    async def accept(self, stream: Stream, names: Names) -> None: ...


class Connection:
    """Feeds a state machine. A subclass gives that and the peers, and carries out the rest."""

    machine: Machine
    peers: Links

    def __init__(self, host: Host) -> None:
        self._host = host
        self._control: Stream | None = None
        # Known once the run has ended, while the goodbye is on its way.
        self._ending: do.Exit | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._exit: asyncio.Future[do.Exit] = asyncio.get_running_loop().create_future()

    async def run(self) -> do.Exit:
        self.watch(asyncio.create_task(self._keep_joined()))
        try:
            while not self._exit.done():
                await asyncio.wait([self._exit], timeout=TICK_SECONDS)
                self.feed(self.machine.tick)
                self.peers.tick()
            return self._exit.result()
        finally:
            self._exit.cancel()
            self.peers.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def stop(self, exit_: do.Exit) -> None:
        if not self._exit.done():
            self._exit.set_result(self._ending or exit_)

    def feed(self, event: Callable[..., Sequence[object]], *arguments: Any) -> None:
        if self._exit.done() or self._ending:
            return
        try:
            for action in event(*arguments):
                self._carry_out(action)
        except PeerError:
            raise
        except RunError as error:
            self.feed(self.machine.leave, str(error))
        except Exception as bug:
            self._crash(bug)

    def say(self, text: str) -> None:
        self._host.say(text)

    def watch(self, task: "asyncio.Task[None]") -> None:
        """Keep a task until it ends or the session does. A bug in it ends the session."""

        def ended(_: object) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (bug := task.exception()):
                self._crash(bug)

        self._tasks.add(task)
        task.add_done_callback(ended)

    def _crash(self, bug: BaseException) -> None:
        # gRPC and the loop would log it and go on, leaving the run to hang.
        if not self._exit.done():
            self._exit.set_exception(bug)

    async def _keep_joined(self) -> None:
        host, pauses = self._host, redial_pauses()
        while True:
            addresses = await host.addresses()
            async with host.transport.dial(
                host.orchestrator, JOIN, identity.ORCHESTRATOR
            ) as stream:
                self._control = stream
                self.feed(self.machine.dialled, *addresses)
                try:
                    reason = await stream.run(
                        lambda data: self._receive(parse(pb.JoinResponse, data))
                    )
                except PeerError as error:
                    reason = f"it sent {error}"
                self._control = None
                if self._ending:
                    return self.stop(self._ending)
                self.feed(self.machine.disconnected, reason)
            await self._diagnose(reason)
            await asyncio.sleep(next(pauses))

    async def _diagnose(self, reason: str) -> None:
        host = self._host
        if fault := await host.transport.diagnose(host.orchestrator, identity.ORCHESTRATOR, reason):
            self.stop(do.Exit("refused", fault))

    def _receive(self, response: pb.JoinResponse) -> None:
        self.feed(self.machine.on_message, response)

    def _carry_out(self, action: object) -> None:
        host, control = self._host, self._control
        match action:
            case do.SendToOrchestrator() if control:
                control.send(action.data)
            case do.Welcomed(welcome) if control:
                host.store.join(welcome.run)
                ways = (f"{host.members[0]} {way}" for way in ("up", "down"))
                control.emulate(*(to_transit(welcome.link, way) for way in ways))
            case do.Redial(reason) if control:
                control.abort(reason)
            case do.Exit(told=True) if control:
                self._say_goodbye(action, control)
            case do.Log(text):
                host.say(text)
            case do.Exit():
                self.stop(action)

    def _say_goodbye(self, ending: do.Exit, control: Stream) -> None:
        """The orchestrator hangs up when it has read this, and that ends the session."""
        fault = self._host.keep_result(ending)
        lost = fault and ending.only_copy and ending.status in DONE
        self._ending = ending._replace(status="failed", reason=fault) if lost else ending
        control.send(do.SendToOrchestrator.of(goodbye=pb.Goodbye(fault=fault)).data)
        control.close(self._host.transport.timeout_seconds)
