"""A group's part in one asynchronous run: its timer, and what its state machines ask for."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from agent_service import actions as do
from agent_service.asynchronous.member import AsynchronousMember, Began, Store
from agent_service.asynchronous.peers import AsynchronousPeers
from agent_service.asynchronous.store import AsynchronousStore, live_run
from agent_service.connection import Connection, Host
from dli.errors import RunError
from dli.record.files import DONE
from dli.runtime.main_thread import outcome_of
from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Compute
from dli.schedules.asynchronous.update import Outcome, assembled
from dli.schedules.barrier.kernel import State
from dli.wire.v1 import plant_pb2

# The loop's timers count whole milliseconds, and one that is set for less fires at once.
_TIMER_SECONDS = 0.001


class AsynchronousSession(Connection):
    machine: AsynchronousMember
    peers: AsynchronousPeers

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._store = AsynchronousStore(
            host.store.folder, host.store.name, host.scenario, host.members
        )
        self.machine = AsynchronousMember(
            host.scenario,
            host.members,
            secrets.randbits(64) or 1,
            load=self._store.load,
            counters=host.counters,
            clock=time.monotonic,
            join_timeout_seconds=host.join_timeout_seconds,
        )
        self.peers = AsynchronousPeers(self.machine, host.counters, host.transport, self)
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_for: float | None = None

    async def run(self) -> do.Exit:
        try:
            address, _ = await self._host.addresses()
            store = self._host.store
            self.feed(self.machine.resume, live_run(store.folder, store.name), address)
            return await super().run()
        finally:
            self._store.close()

    def feed(self, event: Callable[..., Sequence[object]], *arguments: Any) -> None:
        super().feed(event, *arguments)
        due_at = None if self._exit.done() or self._ending else self.machine.due_at
        if due_at != self._alarm_for:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_for = due_at
            if due_at is not None:
                seconds = max(due_at - time.monotonic(), 0.0) + _TIMER_SECONDS / 2
                self._alarm = asyncio.get_running_loop().call_later(seconds, self._wake)

    def _wake(self) -> None:
        self._alarm_for = None
        self.feed(self.machine.on_time)

    async def _diagnose(self, reason: str) -> None:
        """Nothing that is wrong at the orchestrator's address stops a group that is stepping."""
        if self.machine.next_step is None:
            await super()._diagnose(reason)

    def _carry_out(self, action: object) -> None:
        host = self._host
        match action:
            case Send(peer, blocks):
                self.peers.send(peer, blocks)
            case Compute(job) if host.main:
                host.main.submit(job, self._updated)
            case Compute(job):
                self._updated(outcome_of(job))
            case Store():
                self._save(action)
                if host.plant:
                    host.plant.decide()
            case Began() if host.plant:
                self.watch(asyncio.create_task(self._follow_plant()))
            case do.Connect(peer):
                self.peers.connect(peer)
            case do.RemovePeer(peer):
                self.peers.remove(peer)
            case do.Exit():
                if action.told:
                    self._leave_result()
                if action.told or action.status == "refused":
                    self._store.ended(for_good=action.status in DONE)
                super()._carry_out(action)
            case _:
                super()._carry_out(action)

    def _updated(self, outcome: list[Outcome] | BaseException) -> None:
        if isinstance(outcome, RunError):
            self.feed(self.machine.leave, str(outcome))
        elif isinstance(outcome, BaseException):
            self._crash(outcome)
        else:
            self.feed(self.machine.updated, outcome)

    def _save(self, action: Store) -> None:
        host = self._host
        try:
            self._store.save(*action)
        except OSError as error:
            raise RunError(
                f"agent {host.scenario.ids[host.members[0]]!r} failed at step "
                f"{action.stored.saved.step}: cannot save to {host.store.folder}: {error.strerror}"
            ) from None

    def _leave_result(self) -> None:
        """As a state of the kind that the result is written from under any schedule."""
        if saved := self.machine.saved:
            members, replica, own = self._host.members, assembled(saved.used), assembled(saved.own)
            replicas = np.tile(replica[0], (len(members), 1))
            state = State(saved.step + 1, members, own[0], own[0], replicas, replica[1])
            # Without it the result is reported as lost.
            with suppress(OSError):
                self._host.store.save(state)

    async def _follow_plant(self) -> None:
        host, machine = self._host, self.machine.machine
        assert host.plant
        assert machine
        scenario, schedule = host.scenario, machine.schedule

        def request() -> plant_pb2.FollowRequest:
            versions, decisions = zip(*machine.decisions(), strict=True)
            return plant_pb2.FollowRequest(
                run=self.machine.run,
                decisions=[
                    plant_pb2.AgentValues(agent=name, values=() if each is None else each.tolist())
                    for name, each in zip(
                        scenario.graph.names(host.members), decisions, strict=True
                    )
                ],
                fingerprint=scenario.fingerprint["problem"] if scenario.has_plant_process else "",
                version=max(versions),
                period_seconds=schedule.period_seconds,
                steps=schedule.settings.steps,
            )

        measured = partial(self.feed, self.machine.measured)
        try:
            await host.plant.follow(host.members, schedule.wait_seconds, request, measured)
        except RunError as error:
            self.feed(self.machine.leave, str(error))
