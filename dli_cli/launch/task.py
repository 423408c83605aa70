"""One task of a job under srun or mpiexec: rank 0 is the orchestrator, the others host agents."""

import asyncio
import os
import socket
import time
from typing import TYPE_CHECKING, Any

from dli.errors import InputError, RunError, listing
from dli.runtime.address import Address
from dli_cli.commands.options import load_scenario
from dli_cli.launch.job_folder import POLL_SECONDS, JobFolder
from dli_cli.main import INTERRUPTED

if TYPE_CHECKING:
    from orchestrator.service import OrchestratorService

_SLURM = "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"
# Those of MPI come first: inside a Slurm job, Slurm's own describe mpiexec's proxies.
_RANK_AND_SIZE = ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMI_RANK", "PMI_SIZE"), _SLURM
_ANY_PORT = "0.0.0.0:0"
# How long an orchestrator with no run to offer waits for the other tasks, to tell them so.
_DISMISS_SECONDS = 60.0


def own_rank(tasks: int) -> int:
    """This task's rank. Raises InputError unless it is one of that many `tasks`."""
    way_out = f"start it with `srun --ntasks={tasks}` or `mpiexec -n {tasks}`"
    # The variables of an interactive shell's own launcher are inherited. So only Slurm's count
    # where Slurm started this very process, and otherwise the first that fit the job.
    by_slurm = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    sizes = []
    for names in [_SLURM] if by_slurm else _RANK_AND_SIZE:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal() and int(rank) < int(size):
            if int(size) == tasks:
                return int(rank)
            sizes.append(size)
    if sizes:
        raise InputError(f"this job has {tasks:,} tasks, not {sizes[0]}; {way_out}")
    raise InputError(f"this process has no rank; {way_out}")


def own_host(pattern: str) -> str:
    """The name that other nodes dial. An address could be one that only this node has."""
    return Address.parse(pattern.replace("%h", socket.gethostname()), "--host", 1).host


def coordinate(job: JobFolder, workers: int, host: str, http: str | None) -> dict[str, Any]:
    """Rank 0: begin or resume the run, and return its summary."""
    from dli_cli.launch.orchestrator_process import OrchestratorProcess

    listened = False

    async def announce(orchestrator: "OrchestratorService", bound: Address) -> None:
        nonlocal listened
        listened, first_step = True, orchestrator.steps
        address = str(Address(host, bound.port))
        # Once a step has been taken, every task has joined.
        while not orchestrator.closed and orchestrator.steps == first_step:
            await asyncio.to_thread(job.answer, address)
            await asyncio.sleep(POLL_SECONDS)

    try:
        scenario = load_scenario(job.scenario)
        return OrchestratorProcess(
            scenario, _ANY_PORT, job.run, http, job.keys_of(0), resume=True, announce=announce
        ).run()
    except KeyboardInterrupt:
        # The launcher signals every task.
        listened = True
        raise
    finally:
        if not listened:
            _dismiss(job, workers)


def _dismiss(job: JobFolder, workers: int) -> None:
    """The run is finished already, or cannot begin."""
    deadline = time.monotonic() + _DISMISS_SECONDS
    while (workers := workers - job.answer("")) > 0 and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)


def host_group(job: JobFolder, rank: int, ids: list[str], host: str) -> int:
    """Another rank: take part in the run, and return the exit status.

    That is 0 whenever the orchestrator knows the outcome. Some launchers kill all tasks when one
    fails, which would keep it from recording why.
    """
    from agent_service.actions import Exit
    from agent_service.service import AgentOptions
    from dli_cli.launch.agent_process import take_part

    try:
        scenario = load_scenario(job.scenario)
    except InputError:
        # Rank 0 reports the same fault, unless it is this node's alone.
        if job.ask(_DISMISS_SECONDS):
            raise
        return 0
    orchestrator = job.ask(scenario.join_timeout_seconds)
    if not orchestrator:
        return 0
    advertise = f"[{host}]" if ":" in host else host
    options = AgentOptions(
        ids, orchestrator, _ANY_PORT, advertise, job.state, tls=job.keys_of(rank)
    )

    def status_of(exit_: Exit) -> int:
        if exit_.status == "failed" and not exit_.told:
            raise RunError(f"{listing(ids, 3)}, dialling {orchestrator}: {exit_.reason}")
        return 0 if exit_.told else INTERRUPTED

    return take_part(scenario, options, status_of, quiet=True)
