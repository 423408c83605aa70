"""A group's part in one asynchronous run: its timer, and what its state machines ask for."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agent_service import actions as do
from agent_service.asynchronous.member import AsynchronousMember
from agent_service.asynchronous.peers import AsynchronousPeers
from agent_service.asynchronous.store import AsynchronousStore, live_run
from agent_service.session import Host, Session
from dli.errors import RunError
from dli.record.files import DONE
from dli.schedules.asynchronous.flooding import Send
from dli.schedules.asynchronous.machine import Compute
from dli.schedules.asynchronous.update import assembled
from dli.schedules.barrier.kernel import State

# The loop's timers count whole milliseconds, and one that is set for less fires at once.
_TIMER_SECONDS = 0.001


class AsynchronousSession(Session):
    member: AsynchronousMember
    peers: AsynchronousPeers

    def __init__(self, host: Host) -> None:
        host = replace(host, scenario=host.scenario.with_asynchronous_solver())
        super().__init__(host)
        self._store = AsynchronousStore(
            host.store.folder, host.store.name, host.scenario, host.members
        )
        self.member = AsynchronousMember(host.process(), self._store.load)
        self.peers = AsynchronousPeers(self.member, host.counters, host.transport, self)
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_for: float | None = None

    async def run(self) -> do.Exit:
        try:
            address, _ = await self._host.addresses()
            store = self._host.store
            self.feed(self.member.resume, live_run(store.folder, store.name), address)
            return await super().run()
        finally:
            self._store.close()

    def feed(self, event: Callable[..., list[do.Action]], *arguments: Any) -> None:
        super().feed(event, *arguments)
        due_at = None if self._exit.done() or self._ending else self.member.due_at
        if due_at != self._alarm_for:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_for = due_at
            if due_at is not None:
                seconds = max(due_at - time.monotonic(), 0.0) + _TIMER_SECONDS / 2
                self._alarm = asyncio.get_running_loop().call_later(seconds, self._wake)

    def _wake(self) -> None:
        self._alarm_for = None
        self.feed(self.member.on_time)

    async def _diagnose(self, reason: str) -> None:
        """Nothing that is wrong at the orchestrator's address stops a group that is stepping."""
        if self.member.next_step is None:
            await super()._diagnose(reason)

    def _carry_out(self, action: do.Action) -> None:
        host = self._host
        match action:
            case Send(peer, blocks):
                self.peers.send(peer, blocks)
            case Compute(job):
                self._compute(job, self.member.updated)
            case do.Store(stored, unconfirmed):
                try:
                    self._store.save(stored, unconfirmed)
                except OSError as error:
                    fault = f"cannot save to {host.store.folder}: {error.strerror}"
                    self.feed(self.member.on_disk_fault, fault)
                if host.plant:
                    host.plant.decide()
            case do.Began() if host.plant:
                self.watch(asyncio.create_task(self._follow_plant()))
            case do.Exit():
                if action.told:
                    self._leave_result()
                if action.told or action.status == "refused":
                    self._store.ended(for_good=action.status in DONE)
                super()._carry_out(action)
            case _:
                super()._carry_out(action)

    def _leave_result(self) -> None:
        """As a state of the kind that the result is written from under any schedule."""
        if saved := self.member.saved:
            members, replica, own = self._host.members, assembled(saved.used), assembled(saved.own)
            replicas = np.tile(replica[0], (len(members), 1))
            state = State(saved.step + 1, members, own[0], own[0], replicas, replica[1])
            # Without it the result is reported as lost.
            with suppress(OSError):
                self._host.store.save(state)

    async def _follow_plant(self) -> None:
        host, member = self._host, self.member
        assert host.plant
        assert member.group
        try:
            await host.plant.follow(member.run, member.group, partial(self.feed, member.measured))
        except RunError as error:
            self.feed(member.leave, str(error))
