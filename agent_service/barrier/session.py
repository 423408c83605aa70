"""A group's part in one run under a barrier: carries out what its state machine asks."""

import asyncio
import secrets
import time
from functools import partial

from agent_service import actions as do
from agent_service.barrier.member import BarrierMember
from agent_service.barrier.peers import Peers
from agent_service.connection import Connection, Host
from dli.errors import RunError
from dli.numerics.arrays import Matrix
from dli.runtime.main_thread import outcome_of
from dli.schedules.barrier.kernel import Group, State
from dli.wire.frames import RoundFrame
from dli.wire.v1 import orchestrator_pb2 as pb


class Session(Connection):
    machine: BarrierMember
    peers: Peers

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.machine = BarrierMember(
            host.scenario,
            host.members,
            secrets.randbits(64) or 1,
            load=host.store.load,
            counters=host.counters,
            clock=time.monotonic,
            join_timeout_seconds=host.join_timeout_seconds,
        )
        self.peers = Peers(self.machine, host.counters, host.transport, self)
        self._measuring: asyncio.Task[None] | None = None

    def on_link(self, peer: int, linked: bool, fault: str) -> None:
        self.feed(self.machine.on_link, peer, linked, fault)

    def on_frame(self, peer: int, frame: RoundFrame) -> None:
        self.feed(self.machine.on_frame, peer, frame)

    def _receive(self, response: pb.JoinResponse) -> None:
        if response.HasField("start"):
            self.peers.run_is_at(response.start.elapsed_seconds)
        super()._receive(response)

    def _carry_out(self, action: object) -> None:
        host = self._host
        match action:
            case do.SendFrames():
                self.peers.send(action.frames)
            case do.Update(group) if host.main:
                host.main.submit(group.finish, partial(self._updated, group))
            case do.Update(group):
                self._updated(group, outcome_of(group.finish))
            case do.Measure():
                if self._measuring:
                    self._measuring.cancel()
                self._measuring = asyncio.create_task(self._measure(action))
                self.watch(self._measuring)
            case do.Save():
                self._save(action)
            case do.Pause():
                asyncio.get_running_loop().call_later(0.001, self.feed, self.machine.resume)
            case do.Connect(peer):
                self.peers.connect(peer)
            case do.Disconnect(peer, reason):
                self.peers.disconnect(peer, reason)
            case do.RemovePeer(peer):
                self.peers.remove(peer)
            case do.Deliver():
                host.deliver(action)
            case do.Redeliver(delivery):
                host.redeliver(delivery)
            case _:
                super()._carry_out(action)

    def _updated(self, group: Group, outcome: tuple[State, Matrix] | BaseException) -> None:
        if isinstance(outcome, RunError):
            self.feed(self.machine.leave, str(outcome))
        elif isinstance(outcome, BaseException):
            self._crash(outcome)
        else:
            self.feed(self.machine.updated, group, *outcome)

    async def _measure(self, asked: do.Measure) -> None:
        def taken(outcome: BaseException | None) -> None:
            if isinstance(outcome, RunError):
                self.feed(self.machine.leave, str(outcome))
            elif outcome:
                self._crash(outcome)
            else:
                self.feed(self.machine.measured, asked.group)

        host = self._host
        assert host.plant
        try:
            take = partial(asked.group.measure, asked.step, await host.plant.measure(asked))
        except RunError as error:
            taken(error)
            return
        if host.main:
            host.main.submit(take, taken)
        else:
            taken(outcome_of(take))

    def _save(self, action: do.Save) -> None:
        host = self._host
        try:
            host.store.save(action.state, action.aside)
        except OSError as error:
            raise RunError(
                f"agent {host.scenario.ids[host.members[0]]!r} failed at step "
                f"{action.state.steps - 1}: cannot save to {host.store.folder}: {error.strerror}"
            ) from None
