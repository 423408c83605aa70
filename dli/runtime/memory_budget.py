"""Refuses a run that would not fit in memory or in its messages, before it starts."""

import os
import resource
from collections.abc import Sequence
from pathlib import Path

from dli import limits
from dli.errors import InputError
from dli.scenario import Scenario

# A group holds its replicas, the next round's, the last step's and scratch space; the record
# holds them once more, and a frame or report in flight is one more.
_COPIES = 6
# Python with numpy and gRPC, before any replica.
_PROCESS_BYTES = 60e6


def require_memory(
    scenario: Scenario, agents: int, processes: int = 1, copies: int = _COPIES
) -> None:
    """Raise InputError unless this machine can hold `agents` of the scenario's agents."""
    values = scenario.partition.dimension * (agents if scenario.solver.reads_blocks else 1)
    needed = copies * 8 * values + processes * _PROCESS_BYTES
    available = _available_bytes(processes)
    if needed > available:
        ways = ["--workers"] * (processes > 2) + ["fewer agents"]
        ways += ["smaller blocks"] * (max(scenario.partition.sizes) > 1)
        way_out = f"use {', '.join(ways)}"
        raise InputError(
            f"{agents:,} replicas of dimension {scenario.partition.dimension:,} need about "
            f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is the limit here; "
            f"{way_out} or more machines",
            file=scenario.path,
            key="agents",
        )


def require_messages_fit(scenario: Scenario, groups: Sequence[Sequence[int]]) -> None:
    """Raise InputError if one of these groups would send a frame or a report over its limit."""
    replica_bytes = 8 * scenario.partition.dimension * scenario.solver.reads_blocks
    limit = limits.FRAME_BYTES
    shown = scenario.spec.runtime.telemetry == "full"
    for group in groups:
        # Its blocks before and after the update, and the last piece of its replicas.
        report = 16 * sum(scenario.partition.sizes[agent] for agent in group) + 2**21
        sizes = [("report", report * shown)]
        if len(group) * replica_bytes > limit:
            borders = (scenario.topology.border(group, peer) for peer in groups if peer != group)
            sizes.append(("frame", max(map(len, borders), default=0) * replica_bytes))
        for name, size in sizes:
            if size > limit:
                raise InputError(
                    f"a process with {len(group):,} of these agents would send a {name} of "
                    f"{size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB; "
                    "use more processes",
                    file=scenario.path,
                    key="agents",
                )


def _available_bytes(processes: int) -> float:
    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    each = resource.getrlimit(resource.RLIMIT_AS)[0]
    if each != resource.RLIM_INFINITY:
        caps.append(each * processes)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdecimal():
        caps.append(int(text))
    return min(caps)
