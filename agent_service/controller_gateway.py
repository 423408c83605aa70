"""Where external controllers submit their blocks and collect their replicas."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from agent_service.actions import Deliver, Exit
from agent_service.asynchronous.member import AsynchronousMember
from agent_service.session import Session
from dli.errors import InputError, RunError
from dli.numerics.arrays import Vector, require_plain
from dli.runtime.timeouts import TICK_SECONDS
from dli.scenario import Scenario

# The certificate squares every value.
_LARGEST = 1e140


@dataclass(frozen=True, eq=False)
class Replica:
    """An agent's estimate of the whole vector at a committed step. numpy takes it as an array.

    values: the whole vector.
    step: the step's number, from 0. After a restart it shows where the run resumed.
    error_bound: ‖values − u‖₂ is at most this. None if the step is not certified.
    ages, stale: under `barrier: none`, each block's age in seconds, and whether it is stale.
    """

    values: Vector
    step: int
    error_bound: float | None
    ages: Vector | None = None
    stale: NDArray[np.bool_] | None = None

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray[np.generic]:
        return np.array(self.values, dtype, copy=copy)

    def __getitem__(self, index: int | slice) -> "Vector | np.float64":
        return self.values[index]

    def __len__(self) -> int:
        return len(self.values)


class RunEnded(RunError):
    """There are no more steps. `status` is the run's, as in its summary."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(f"the run has ended ({status}): {reason}")
        self.status = status


class OutOfTurn(InputError):
    """A block that does not belong to the next step."""


class ControllerGateway:
    """Used on the service's loop only."""

    def __init__(
        self, scenario: Scenario, members: tuple[int, ...], session: Callable[[], Session]
    ) -> None:
        self._scenario = scenario
        self._members = members
        self._session = session
        self._waiting: dict[int, tuple[Vector, asyncio.Future[Replica | RunEnded]]] = {}
        self._latest: dict[int, Replica] = {}
        self._ended: asyncio.Future[RunEnded] = asyncio.get_running_loop().create_future()

    async def assemble(self, agent: int, block: ArrayLike, step: int | None = None) -> Replica:
        """A block that is on offer stays so if the caller gives up; offering it again resumes."""
        values = self._checked(agent, block)
        ended, latest = self._ended, self._latest
        # Until the orchestrator has answered, not even the schedule is known.
        while not (ended.done() or self._has_begun()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        session = self._session()
        member = session.member
        if isinstance(member, AsynchronousMember) and member.group and not ended.done():
            session.feed(member.offer, agent, values)
            replica, ages, stale = member.group.view(agent, time.monotonic())
            return Replica(replica, member.group.next_step, None, ages, stale)
        # After a restart, only the orchestrator can tell whether `step` is still to come.
        while step is not None and session.member.next_step is None and not ended.done():  # noqa: ASYNC110
            await asyncio.sleep(TICK_SECONDS)
        if agent in latest and latest[agent].step == step:
            return latest[agent]
        if ended.done():
            raise ended.result()
        if step is not None and session.member.next_step != step:
            raise OutOfTurn(f"the next step is {session.member.next_step}, not {step}")
        if agent not in self._waiting:
            self._waiting[agent] = (values, asyncio.get_running_loop().create_future())
        offered, answer = self._waiting[agent]
        if not np.array_equal(offered, values):
            raise OutOfTurn("another block is on offer for this step, and it can't be taken back")
        session.feed(session.member.offer, agent, offered)
        outcome = await asyncio.shield(answer)
        if isinstance(outcome, RunEnded):
            raise outcome
        return outcome

    def _has_begun(self) -> bool:
        member = self._session().member
        return member.next_step is not None if member.asynchronous else bool(member.run)

    def finish(self, fault: str = "") -> None:
        """End the run for everyone."""
        session = self._session()
        whose = f"the controller of {self._scenario.ids[self._members[0]]!r}"
        step = session.member.next_step or 0
        reason = f"{whose} failed at step {step}: {fault}" if fault else f"{whose} finished"
        session.feed(session.member.leave, reason, bool(fault))

    def deliver(self, delivery: Deliver) -> None:
        self.redeliver(delivery)
        for agent, replica in self._latest.items():
            self._waiting.pop(agent)[1].set_result(replica)

    def redeliver(self, delivery: Deliver) -> None:
        state, bound = delivery
        for agent, values in zip(self._members, state.replicas, strict=True):
            self._latest[agent] = Replica(values.copy(), state.steps - 1, bound)

    def close(self, exit_: Exit) -> None:
        status = {"refused": "failed", "stopped": "interrupted"}.get(exit_.status, exit_.status)
        self._ended.set_result(RunEnded(status, exit_.reason))
        while self._waiting:
            self._waiting.popitem()[1][1].set_result(self._ended.result())

    def reopen(self) -> None:
        self._ended, self._latest = asyncio.get_running_loop().create_future(), {}

    def _checked(self, agent: int, block: ArrayLike) -> Vector:
        size, name = self._scenario.partition.sizes[agent], self._scenario.ids[agent]
        require_plain(block, f"the block of {name!r}")
        try:
            values = np.array(block, np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"the block of {name!r} must be numbers, not {block!r}") from None
        if values.shape != (size,):
            raise InputError(f"the block of {name!r} must have shape ({size},), not {values.shape}")
        if not (np.abs(values) < _LARGEST).all():
            raise InputError(f"the block of {name!r} must be finite, and below {_LARGEST:g}")
        return values
