"""A whole run in one process, without sockets."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from dli.certificate.plan import Plan, plan
from dli.errors import InputError, RunError, blamed_on, describe
from dli.methods import method_named
from dli.numerics.blas import one_thread
from dli.record import files
from dli.record.ledger import Ledger
from dli.record.run import Run, load_run
from dli.record.totals import Row
from dli.record.writer import RunWriter, begin_folder
from dli.runtime.interrupts import Interrupts
from dli.runtime.memory_budget import require_memory
from dli.scenario import Scenario, load
from dli.schedules.asynchronous.simulator import rows as asynchronous_rows
from dli.schedules.barrier.simulator import rows as barrier_rows


def simulate(
    scenario: Scenario | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    on_step: Callable[[Row], None] | None = None,
) -> Run:
    """Run a scenario in this process and return its results; with `out`, keep its folder too.

    A run that fails still returns what it committed: look at `status`. So does an endless run
    when it is interrupted. `on_step` is called with each row of steps.csv, whose columns are its
    attributes. If it raises, the folder is finished as `failed` and the exception passes on.

    >>> run = dli.simulate("paper-b.yaml")
    >>> run.status, run.u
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
        if scenario.has_controllers:
            raise InputError(
                "`external` takes its blocks from live controllers, so there is nothing to "
                "simulate; try its settings with `kind: assemble` and recorded values",
                file=scenario.path,
                key="problem.kind",
            )
        if scenario.devices and not scenario.plant:
            raise InputError(
                "is missing, and a simulation never touches `devices`; add a model of them",
                file=scenario.path,
                key="plant",
            )
        scenario = replace(scenario, devices=None)
        if scenario.plant:
            with blamed_on(scenario.path):
                _ = scenario.plant.plant  # loads the user's code
        # Exact flooding holds a single replica, and its plan is quick.
        early = (
            None if method_named(scenario.spec.assembly.method).needs_spectrum else plan(scenario)
        )
        if not (early and early.lag_steps == 0):
            require_memory(scenario, len(scenario.ids))
        self._scenario = scenario
        self.plan: Plan = early or plan(scenario)

    def run(
        self, folder: Path, on_step: Callable[[Row], None] | None = None, with_inputs: bool = True
    ) -> dict[str, Any]:
        """Run into the empty `folder`, and return the summary."""
        ledger = Ledger(self._scenario, self.plan)
        begin_folder(folder, ledger, {"mode": "simulated"}, with_inputs)
        escaped = None
        with Interrupts() as interrupts:
            writer = RunWriter(folder, ledger, "simulated")
            try:
                try:
                    interrupts.release()
                    with one_thread():
                        escaped = self._take_steps(ledger, writer, interrupts, on_step)
                finally:
                    interrupts.held = True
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
        interrupts: Interrupts,
        on_step: Callable[[Row], None] | None,
    ) -> BaseException | None:
        """Until the run is finished, or `on_step` raises. Returns what it raised."""
        rows = asynchronous_rows if self._scenario.asynchronous else barrier_rows
        for row in rows(ledger, interrupts):
            writer.append(row)
            interrupts.release()
            try:
                if on_step:
                    on_step(row)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                return error
        return None
