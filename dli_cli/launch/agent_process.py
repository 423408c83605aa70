"""Runs a group of agents in this process, for `dli agent` and for the children of `dli run`."""

import asyncio
import ctypes
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

from agent_service.actions import Exit
from agent_service.service import AgentOptions, AgentService
from dli.errors import InputError, RunError, listing
from dli.record.files import DONE
from dli.runtime.address import Address, loopback
from dli.runtime.main_thread import MainThread
from dli.scenario import Scenario
from dli_cli import signals
from dli_cli.launch import event_loop
from dli_cli.main import FAILED, INTERRUPTED, exit_status

_PR_SET_PDEATHSIG = 1


def host(scenario: Scenario, options: AgentOptions, controller: str | None, launched: bool) -> int:
    """Returns the exit status.

    A group that `dli run` has `launched` leaves the talking to the orchestrator, and stops when
    its standard input closes.
    """
    if controller and not scenario.has_controllers:
        raise InputError("is for `problem: {kind: external}` only; remove it", key="--controller")
    if launched:
        _continue_when_orphaned()
    status_of = partial(_conclude, options=options, launched=launched)
    return take_part(scenario, options, status_of, controller, quiet=launched, lifeline=launched)


def take_part(
    scenario: Scenario,
    options: AgentOptions,
    status_of: Callable[[Exit], int],
    controller: str | None = None,
    *,
    quiet: bool,
    lifeline: bool = False,
) -> int:
    """Serve until the end, or with a `lifeline` until standard input closes.

    Returns the exit status. Raises InputError if the orchestrator rejects the group.
    """
    main = MainThread() if scenario.runs_user_code else None

    def conclude(exit_: Exit) -> int:
        if exit_.status == "refused":
            name, at = listing(options.ids, 3), options.orchestrator
            raise InputError(f"{name} cannot join the orchestrator at {at}: {exit_.reason}")
        return status_of(exit_)

    job = _serve(scenario, options, controller, quiet, lifeline, main)
    return conclude(event_loop.run(job, main, lambda end: exit_status(lambda: conclude(end()))))


def _continue_when_orphaned() -> None:
    """A launcher that is killed during Ctrl-Z must not leave its agents stopped for ever."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))


def _conclude(exit_: Exit, options: AgentOptions, launched: bool) -> int:
    name = listing(options.ids, 3)
    if exit_.status == "failed" and not launched:
        raise RunError(f"{name}: {exit_.reason}")
    if exit_.status != "stopped" and not launched:
        print(f"{name}: {exit_.status} after {exit_.steps:,} steps", file=sys.stderr)
    if exit_.status in DONE:
        return 0
    return FAILED if exit_.status == "failed" else INTERRUPTED


async def _serve(
    scenario: Scenario,
    options: AgentOptions,
    controller: str | None,
    quiet: bool,
    lifeline: bool,
    main: MainThread | None,
) -> Exit:
    def say(text: str) -> None:
        sys.stderr.write(f"{listing(options.ids, 3)}: {text}\n")

    async with AsyncExitStack() as stack:
        quiet = quiet and not scenario.devices
        opening = AgentService.opened(scenario, options, (lambda _: None) if quiet else say, main)
        service = await stack.enter_async_context(opening)
        stack.enter_context(signals.calling(service.stop))
        if lifeline:

            def cut_off() -> None:
                asyncio.get_running_loop().remove_reader(0)
                service.stop(at_once=True)

            asyncio.get_running_loop().add_reader(0, cut_off)
            stack.callback(asyncio.get_running_loop().remove_reader, 0)
        if scenario.has_controllers:
            from agent_service import sidecar

            address = Address.parse(controller or str(loopback()), "--controller")
            address = await stack.enter_async_context(sidecar.listen(service, address))
            say(f"listening for its controller on {address}")
        return await service.serve()
