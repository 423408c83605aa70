"""A whole run on this machine: this process is the orchestrator, and starts the agents' own."""

import os
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dli.errors import InputError
from dli.graphs.placement import pack
from dli.record import files
from dli.runtime.address import Address, loopback
from dli.runtime.memory_budget import require_memory, require_messages_fit
from dli.scenario import Scenario
from dli_cli.commands.options import load_scenario
from dli_cli.launch.orchestrator_process import OrchestratorProcess
from dli_cli.launch.supervisor import Supervisor

# Starting Python many times over on a small machine is slow, and no fault.
_START_SECONDS, _START_SECONDS_EACH = 60.0, 2.0
# Beyond this, the processes spend most of their time starting and switching.
_AGENTS_PER_CORE, _NEVER_PACKED = 8, 32


def run_cluster(
    path: Path,
    assignments: Sequence[str] = (),
    *,
    out: Path | None = None,
    workers: int | None = None,
    http: str | None = None,
    listen: str | None = None,
    resume: bool = False,
    quiet: bool = False,
    may_pack: bool = False,
) -> dict[str, Any]:
    """Run a scenario with these `--set` assignments, and return the summary.

    With `may_pack` and no `workers`, agents that far outnumber the cores share processes.
    """
    address = Address.parse(listen, "--listen") if listen else loopback()
    if not address.is_loopback:
        raise InputError(
            f"{address} is beyond loopback, and all agents of `dli run` are on this machine; "
            "for agents elsewhere, use `dli orchestrator`",
            key="--listen",
        )
    scenario = load_scenario(path, assignments)
    scenario.check_plant()
    if may_pack and not workers and (workers := _workers_for(scenario)):
        agents = len(scenario.ids)
        print(
            f"packing {agents:,} agents into {workers} processes, to suit the cores; "
            f"--workers {agents} gives each its own",
            file=sys.stderr,
        )
    groups = pack(scenario.graph, workers)
    require_messages_fit(scenario, groups)
    require_memory(scenario, len(scenario.ids), processes=len(groups) + 1)
    starting = _START_SECONDS + _START_SECONDS_EACH * len(groups)
    join_timeout = max(scenario.join_timeout_seconds, starting)
    summary = OrchestratorProcess(
        scenario,
        str(address),
        out=out,
        http=http,
        resume=resume,
        quiet=quiet,
        join_timeout_seconds=join_timeout,
        supervisor=partial(Supervisor, scenario, assignments, groups, join_timeout),
        facts={"workers": workers},
    ).run()
    folder = Path(summary["folder"])
    # final.npz holds what the agents' own results do.
    if summary["status"] in files.DONE and (folder / files.FINAL).exists():
        shutil.rmtree(folder / files.AGENTS_STATE, ignore_errors=True)
    return summary


def _workers_for(scenario: Scenario) -> int | None:
    """None where each agent should have a process: to emulate its links, or for its controller."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if len(scenario.ids) <= max(_AGENTS_PER_CORE * cores, _NEVER_PACKED):
        return None
    if scenario.network.emulated or scenario.has_controllers:
        return None
    workers = max(cores, 2)
    try:
        require_messages_fit(scenario, pack(scenario.graph, workers))
    except InputError:
        return None
    return workers
