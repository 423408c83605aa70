"""A group's part in one run under a barrier: carries out what its state machine asks."""

import asyncio
from functools import partial

from agent_service import actions as do
from agent_service.barrier.member import BarrierMember
from agent_service.barrier.peers import BarrierPeers
from agent_service.session import Host, Session
from dli.errors import RunError
from dli.numerics.arrays import Vector
from dli.runtime.timeouts import TICK_SECONDS
from dli.wire.v1 import orchestrator_pb2 as pb


class BarrierSession(Session):
    member: BarrierMember
    peers: BarrierPeers

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.member = BarrierMember(host.process(), host.store.load)
        self.peers = BarrierPeers(self.member, host.counters, host.transport, self)
        self._measuring: asyncio.Task[None] | None = None

    def _receive(self, response: pb.JoinResponse) -> None:
        if response.HasField("start"):
            self.peers.run_is_at(response.start.elapsed_seconds)
        super()._receive(response)

    def _carry_out(self, action: do.Action) -> None:
        host = self._host
        match action:
            case do.SendFrames():
                self.peers.send(action.frames)
            case do.Update(group, late):
                self._compute(partial(group.finish, late), partial(self.member.updated, group))
            case do.Measure(group, _, 0):
                # The first decisions come from the user's code, which may take long.
                self._compute(partial(group.decisions, 0), partial(self._call_plant, action))
            case do.Measure(group, _, step):
                self._call_plant(action, group.decisions(step))
            case do.Save(state, aside):
                try:
                    host.store.save(state, aside)
                except OSError as error:
                    raise RunError(
                        f"agent {host.scenario.ids[host.members[0]]!r} failed at step "
                        f"{state.steps - 1}: cannot save to {host.store.folder}: {error.strerror}"
                    ) from None
            case do.Pause():
                asyncio.get_running_loop().call_later(0.001, self.feed, self.member.resume)
            case do.Deliver():
                host.deliver(action)
            case do.Redeliver(delivery):
                host.redeliver(delivery)
            case _:
                super()._carry_out(action)

    def _call_plant(self, asked: do.Measure, decisions: list[Vector]) -> list[do.Action]:
        if self._measuring:
            self._measuring.cancel()
        self._measuring = asyncio.create_task(self._measure(asked, decisions))
        self.watch(self._measuring)
        return []

    async def _measure(self, asked: do.Measure, decisions: list[Vector]) -> None:
        assert self._host.plant
        try:
            measurements = await self._host.plant.measure(asked, decisions)
        except RunError as error:
            # The last step's reports may still be on their way, and belong in the record.
            await asyncio.sleep(TICK_SECONDS)
            self.feed(self.member.leave, str(error))
        else:
            take = partial(asked.group.measure, asked.step, measurements)
            self._compute(take, lambda _: self.member.measured(asked.group))
