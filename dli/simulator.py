"""A whole run in one process, without sockets: the group of all agents."""

import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any, Self

import numpy as np

from dli.blas import one_thread
from dli.certificate.plan import Plan, plan
from dli.errors import InputError, RunError, describe
from dli.group import Group
from dli.memory import require_memory
from dli.record import files
from dli.record.ledger import Ledger, Report, Row, Vectors
from dli.record.run import Run, load_run
from dli.record.writer import RunWriter, begin_folder
from dli.scenario import Scenario, load
from dli.virtual_clock import VirtualClock


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    on_step: Callable[[Row], None] | None = None,
) -> Run:
    """Run a scenario in this process and return its results; with `out`, keep its folder too.

    A run that fails still returns what it committed: look at `status`. So does an endless run
    when it is interrupted. `on_step` is called with each step's row. If it raises, the folder is
    finished as `failed` and the exception passes on.
    """
    scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
    simulation = Simulation(scenario)
    if out is not None:
        folder = files.new_folder(Path(out), scenario.name)
        simulation.run(folder, on_step)
        run = load_run(folder)
    else:
        with tempfile.TemporaryDirectory(prefix="dli-") as scratch:
            simulation.run(Path(scratch), on_step, with_inputs=False)
            run = load_run(scratch)
        run = replace(run, folder=None, summary=run.summary | {"folder": None})
    if run.status == "interrupted" and simulation.plan.settings.steps is not None:
        raise KeyboardInterrupt
    return run


class Simulation:
    """Checks a scenario when it is made, so that bad input leaves no folder behind."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.problem.is_external:
            raise InputError(
                "`external` takes its blocks from live controllers, so there is nothing to "
                "simulate; try its settings with `kind: assemble` and recorded values",
                file=scenario.path,
                key="problem.kind",
            )
        require_memory(scenario, len(scenario.ids))
        self._scenario = scenario
        self.plan: Plan = plan(scenario)

    def run(
        self, folder: Path, on_step: Callable[[Row], None] | None = None, with_inputs: bool = True
    ) -> dict[str, Any]:
        """Run into the empty `folder`, and return the summary."""
        ledger = Ledger(self._scenario, self.plan)
        begin_folder(folder, ledger, {"mode": "simulated"}, with_inputs)
        escaped = None
        with _Signals() as signals:
            writer = RunWriter(folder, ledger, "simulated")
            try:
                try:
                    signals.release()
                    with one_thread():
                        escaped = self._take_steps(ledger, writer, signals, on_step)
                finally:
                    signals.held = True
                status, reason = ledger.ending()
            except RunError as error:
                status, reason = "failed", str(error)
            except KeyboardInterrupt:
                status, reason = "interrupted", "stopped by a signal"
            if escaped is not None:
                step = ledger.totals.steps - 1
                status, reason = "failed", f"on_step failed at step {step}: {describe(escaped)}"
            summary = writer.finish(status, reason)
        if escaped is not None:
            raise escaped
        return summary

    def _take_steps(
        self,
        ledger: Ledger,
        writer: RunWriter,
        signals: "_Signals",
        on_step: Callable[[Row], None] | None,
    ) -> BaseException | None:
        """Until the run is finished, or `on_step` raises. Returns what it raised."""
        scenario, settings, costs = self._scenario, self.plan.settings, ledger.costs
        members, coordinates = np.arange(len(scenario.ids)), np.arange(scenario.dimension)
        senders = np.array(costs.arcs)[:, 0]
        group = Group(scenario, settings, scenario.topology, members.tolist())
        method = group.method
        clock = VirtualClock(scenario, settings, costs) if scenario.network.emulated else None
        committed_at = time.perf_counter()
        while not ledger.finished:
            group.begin(ledger.totals.steps)
            sent: Any = 0
            for _ in range(settings.rounds):
                frame_bytes = method.frame_bytes()
                sent += frame_bytes
                if clock:
                    clock.round(frame_bytes)
                method.advance(())
            state, norms = group.finish()
            now = time.perf_counter()
            seconds, committed_at = clock.step() if clock else now - committed_at, now
            vectors = Vectors(coordinates, state.blocks, state.next_blocks, state.replicas.copy())
            reports = [Report(members, norms, vectors)]
            # Before signals are held, so that Ctrl-C still stops an objective that hangs.
            seen = ledger.observe(reports)
            signals.held = True
            costs.sent_bytes += sent if isinstance(sent, int) else sent[senders]
            row = ledger.enter(reports, seconds, seen)
            writer.append(row)
            signals.release()
            try:
                if on_step:
                    on_step(row)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                return error
        return None


class _Signals:
    """Puts off the installed signal handlers while `held`, so that none can tear a record.

    It begins held. The handlers are wrapped once a run, so holding costs a step no system call.
    """

    def __init__(self) -> None:
        self.held = False
        self._handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._waiting: list[tuple[int, FrameType | None]] = []

    def __enter__(self) -> Self:
        # Handlers run in the main thread alone, so any other has none to fear.
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        self.held = True
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.release()
        finally:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._receive:
                    signal.signal(number, handler)

    def release(self) -> None:
        self.held = False
        while self._waiting:
            self._receive(*self._waiting.pop(0))

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self.held:
            self._waiting.append((number, frame))
        else:
            self._handlers[number](number, frame)
