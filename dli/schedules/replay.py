"""An asynchronous run, computed again from its journal: which blocks each step used."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dli.errors import InputError, PeerError, RunError
from dli.numerics.arrays import Vector
from dli.numerics.blas import one_thread
from dli.numerics.formatting import counted
from dli.problems.state import State
from dli.record import files
from dli.record.run import Run, load_run
from dli.record.series import Readings
from dli.scenario import Scenario, load, saving
from dli.schedules.asynchronous.entries import Entry, decode, digest_of, unframed
from dli.schedules.asynchronous.schedule import Block, Schedule, first_blocks
from dli.schedules.asynchronous.update import Inputs, Updater, assembled
from dli.schedules.barrier.kernel import Group
from dli.settings import Settings


@dataclass
class Replay:
    """What `dli replay --json` prints."""

    # True if every recorded step matched bitwise. None if the record does not allow them all
    # to be computed, and those that it does allow are the same.
    identical: bool | None = True
    reason: str = ""
    # Steps of single agents: those computed again, and those in the journal.
    replayed: int = 0
    recorded: int = 0
    # The first step that gave another block: its agent and step.
    difference: dict[str, Any] | None = None
    u: list[float] | None = None


@dataclass
class _Agent:
    updater: Updater
    blocks: dict[int, Vector]
    entries: deque[Entry] = field(default_factory=deque)
    step: int = -1
    state: State | None = None


def replay(
    folder: str | os.PathLike[str],
    scenario: Scenario | None = None,
    on_step: Callable[[Entry, Inputs, Vector], None] | None = None,
) -> Replay:
    """Compute the run in `folder` again, with its own scenario unless another is given."""
    run = load_run(folder)
    assert run.folder
    scenario = scenario or load(run.folder / saving.FILE)
    settings = run.summary.get("settings", {})
    if settings and scenario.spec.control.solver == "auto":
        scenario = scenario.with_solver(settings)
    if settings and not settings.get("solver") and scenario.choice.name == "splitting":
        raise InputError(
            "was run by an earlier release, whose splitting took other steps; replay it with that",
            file=run.folder,
        )
    if not scenario.asynchronous:
        return _simulated_again(run, scenario)
    if "schedule" not in run.description or list(scenario.ids) != run.ids:
        raise InputError("was not run with these agents and `barrier: none`", file=run.folder)
    if run.description["schedule"]["settings"]["telemetry"] != "full" and (
        scenario.closed_loop or scenario.has_controllers
    ):
        raise InputError(
            "cannot be computed again, because `telemetry: scalars` keeps measurements and "
            "controllers' blocks out of the record",
            file=run.folder,
        )
    stored = run.description["schedule"]
    schedule = Schedule(Settings(**stored["settings"]), stored["period_seconds"])
    pieces = _journal(run.folder, scenario)
    result = replay_entries(scenario, schedule, filter(None, pieces), on_step)
    # A torn end is normal after a crash, and shows in the count of steps.
    if result.identical is not False and (damaged := pieces[:-1].count(None)):
        damage = f"{files.JOURNAL} is damaged in {counted(damaged, 'place')}"
        result.identical, result.u = None, None
        result.reason = f"{damage}, so {result.reason}" if result.reason else damage
    if result.identical:
        _compare_with_result(result, run)
    return result


def replay_entries(
    scenario: Scenario,
    schedule: Schedule,
    entries: Iterator[Entry],
    on_step: Callable[[Entry, Inputs, Vector], None] | None = None,
) -> Replay:
    """Take each step once all blocks that it used have been computed."""
    agents = [
        _Agent(Updater(scenario, schedule, block.owner), {0: block.values})
        for block in first_blocks(scenario)
    ]
    result = Replay()
    for entry in entries:
        agents[entry.agent].entries.append(entry)
        result.recorded += 1
    with one_thread():
        while ready := [agent for agent in agents if _can_step(agent, agents, scenario)]:
            for agent in ready:
                entry = agent.entries.popleft()
                if fault := _step(agent, entry, agents, on_step):
                    name = scenario.ids[entry.agent]
                    result.difference = {"agent": name, "step": entry.step}
                    result.identical = False
                    result.reason = f"step {entry.step:,} of agent {name!r} {fault}"
                    return result
                result.replayed += 1
    if stuck := [agent.entries[0] for agent in agents if agent.entries]:
        first = min(stuck, key=lambda entry: entry.step)
        result.identical = None
        result.reason = (
            f"the record lacks something that step {first.step:,} of agent "
            f"{scenario.ids[first.agent]!r} used; all steps before that are the same"
        )
        return result
    u = np.concatenate([agent.blocks[max(agent.blocks)] for agent in agents])
    result.u = scenario.packing.decisions(u).tolist()
    return result


def _can_step(agent: _Agent, agents: list[_Agent], scenario: Scenario) -> bool:
    if not agent.entries:
        return False
    entry = agent.entries[0]
    if entry.previous not in (-1, agent.step):
        return False
    if scenario.has_controllers and entry.block is None:
        return False
    if scenario.closed_loop and entry.measured is None:
        return False
    return all(v in each.blocks for v, each in zip(entry.versions.tolist(), agents, strict=True))


def _step(
    agent: _Agent,
    entry: Entry,
    agents: list[_Agent],
    on_step: Callable[[Entry, Inputs, Vector], None] | None,
) -> str:
    """Compute one step. Returns how it differs from the record, if it does."""
    versions = enumerate(entry.versions.tolist())
    replica, _ = assembled([Block(owner, v, agents[owner].blocks[v]) for owner, v in versions])
    state = None if entry.previous < 0 else agent.state
    given = entry.measured, entry.block, entry.applied
    inputs = Inputs(entry.step, replica, entry.versions, entry.adrift, state, *given)
    try:
        outcome = agent.updater.update(inputs)
    except RunError as error:
        return f"fails now: {error}"
    if on_step:
        on_step(entry, inputs, outcome.block)
    agent.step, agent.state = entry.step, outcome.state
    if not entry.silent:
        agent.blocks[entry.step + 1] = outcome.block
    return "" if digest_of(outcome.block) == entry.digest else "gives another block"


def _journal(folder: Path, scenario: Scenario) -> list[Entry | None]:
    """None stands for damaged bytes."""
    path = folder / files.JOURNAL
    try:
        pieces = unframed(path.read_bytes())
        return [None if data is None else decode(data, scenario.partition) for data in pieces]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})", file=path) from None
    except PeerError as error:
        raise InputError(f"does not belong to this scenario: it has {error}", file=path) from None


def _compare_with_result(result: Replay, run: Run) -> None:
    """A journal that ends early agrees with itself, so it is held against the summary too."""
    expected = run.summary.get("journal_entries")
    if run.summary.get("journal_full"):
        result.identical, result.u = None, None
        result.reason = "the journal was full before the run ended; all steps in it are the same"
    elif not result.recorded or expected not in (None, result.recorded):
        result.identical, result.u = None, None
        result.reason = f"the journal holds {result.recorded:,} steps of {expected or 0:,}"
    elif run.status in files.DONE and run.u is not None and run.u.tolist() != result.u:
        result.identical = False
        result.reason = f"every step is the same, but {files.FINAL} holds another u"


def _simulated_again(run: Run, scenario: Scenario) -> Replay:
    """Under a barrier nothing depends on timing, so the simulator is the replay."""
    from dli.simulator import simulate

    steps = run.summary["steps"]
    if run.u is None or not run.summary.get("exact") or scenario.has_controllers:
        raise InputError(
            "cannot be computed again: under a barrier that needs an exact result, full telemetry "
            "and no external controllers",
            file=run.folder,
        )
    if run.summary.get("unsolved_steps") and scenario.spec.control.period:
        raise InputError("cannot be computed again: the period cut samples short", file=run.folder)
    if scenario.devices and run.summary["mode"] != "simulated":
        return _from_readings(run, scenario)
    control = scenario.spec.control.model_copy(update={"steps": steps})
    again = simulate(replace(scenario, spec=scenario.spec.model_copy(update={"control": control})))
    assert again.u is not None
    same, count = np.array_equal(again.u, run.u), steps * len(run.ids)
    reason = "" if same else f"the simulator ends at another u than {files.FINAL} holds"
    return Replay(same, reason, count, count, None, again.u.tolist())


def _from_readings(run: Run, scenario: Scenario) -> Replay:
    """The recorded readings stand in for the devices."""
    assert run.folder
    assert run.u is not None
    readings, steps, agents = Readings(run.folder).read(), run.summary["steps"], len(run.ids)
    if lacking := [step for step in range(steps) if len(readings.get(step, ())) != agents]:
        return Replay(None, f"{files.READINGS} lacks step {lacking[0]:,}", 0, steps * agents)
    settings = Settings(**run.summary["settings"])
    group = Group(scenario, settings, scenario.topology, range(agents), simulated=True)
    result = None
    with one_thread():
        for step in range(steps):
            group.decisions(step)
            group.measure(step, readings[step])
            group.begin(step)
            result = None
            while result is None:
                for _ in range(settings.rounds):
                    group.advance()
                result = group.finish()
    u = scenario.packing.decisions(result[0].next_blocks) if result else run.u
    same, count = np.array_equal(u, run.u), steps * agents
    reason = "" if same else f"the readings lead to another u than {files.FINAL} holds"
    return Replay(same, reason, count, count, None, u.tolist())
