"""A group's part in one run, under any schedule: its stream to the orchestrator, and its tasks."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from agent_service import actions as do
from agent_service.counters import Counters
from agent_service.device_client import DeviceClient
from agent_service.member import Member, Process
from agent_service.peers import Peers, redial_pauses
from agent_service.plant_client import PlantClient
from agent_service.state_store import StateStore
from dli.errors import PeerError, RunError
from dli.record.files import DONE
from dli.runtime import identity
from dli.runtime.address import Address
from dli.runtime.main_thread import MainThread, outcome_of
from dli.runtime.timeouts import TICK_SECONDS
from dli.scenario import Scenario
from dli.wire.messages import parse, to_transit
from dli.wire.stream import Stream
from dli.wire.transport import JOIN, Transport
from dli.wire.v1 import orchestrator_pb2 as pb

T = TypeVar("T")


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
    plant: PlantClient | DeviceClient | None = None

    def process(self) -> Process:
        """A new incarnation."""
        incarnation, timeout = secrets.randbits(64) or 1, self.join_timeout_seconds
        return Process(
            self.scenario, self.members, incarnation, self.counters, time.monotonic, timeout
        )


class Session:
    """Feeds a member its events, and carries out its actions. A subclass adds its schedule's."""

    member: Member
    peers: Peers[Any]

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
                self.feed(self.member.tick)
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

    def feed(self, event: Callable[..., list[do.Action]], *arguments: Any) -> None:
        if self._exit.done() or self._ending:
            return
        try:
            for action in event(*arguments):
                self._carry_out(action)
        except PeerError:
            raise
        except RunError as error:
            self.feed(self.member.leave, str(error))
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

    def _compute(self, job: Callable[[], T], event: Callable[[T], list[do.Action]]) -> None:
        """Run a user's code, and give the member the result."""

        def done(outcome: T | BaseException) -> None:
            if isinstance(outcome, RunError):
                self.feed(self.member.leave, str(outcome))
            elif isinstance(outcome, BaseException):
                self._crash(outcome)
            else:
                self.feed(event, outcome)

        if self._host.main:
            self._host.main.submit(job, done)
        else:
            done(outcome_of(job))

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
                self.feed(self.member.dialled, *addresses)
                try:
                    reason = await stream.run(
                        lambda data: self._receive(parse(pb.JoinResponse, data))
                    )
                except PeerError as error:
                    reason = f"it sent {error}"
                self._control = None
                if self._ending:
                    return self.stop(self._ending)
                self.feed(self.member.disconnected, reason)
            await self._diagnose(reason)
            await asyncio.sleep(next(pauses))

    async def _diagnose(self, reason: str) -> None:
        host = self._host
        if fault := await host.transport.diagnose(host.orchestrator, identity.ORCHESTRATOR, reason):
            self.stop(do.Exit("refused", fault))

    def _receive(self, response: pb.JoinResponse) -> None:
        self.feed(self.member.on_message, response)

    def _carry_out(self, action: do.Action) -> None:
        host, control = self._host, self._control
        match action:
            case do.SendToOrchestrator() if control:
                control.send(action.data)
            case do.Welcomed(welcome) if control:
                host.store.join(welcome.run)
                ways = (f"{host.members[0]} {way}" for way in ("up", "down"))
                control.emulate(*(to_transit(welcome.link, way) for way in ways))
            case do.Connect(peer):
                self.peers.connect(peer)
            case do.Disconnect(peer, reason):
                self.peers.disconnect(peer, reason)
            case do.RemovePeer(peer):
                self.peers.remove(peer)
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
