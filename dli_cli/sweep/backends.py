"""Where a sweep's runs take place: in the simulator, on this machine, or on deployed agents."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from dli.errors import InputError, listing
from dli.record.files import new_folder
from dli.runtime.address import Address
from dli.runtime.memory_budget import require_memory
from dli.scenario import Scenario
from dli.simulator import Simulation
from dli_cli.terminal.progress import StepProgress


class Backend(Protocol):
    @property
    def name(self) -> str:
        """Tells sweeps apart whose times can't be compared. It is stored in sweep.json."""

    def check(self, scenario: Scenario) -> None:
        """Raises InputError for a scenario that can't be run here."""

    def run(self, scenario: Scenario, assignments: Sequence[str], out: Path) -> dict[str, Any]:
        """Run the scenario, which was loaded with `assignments`, and return the summary."""


class Simulated:
    name = "simulated"

    def check(self, scenario: Scenario) -> None:
        with redirect_stdout(sys.stderr):
            Simulation(scenario)

    def run(self, scenario: Scenario, assignments: Sequence[str], out: Path) -> dict[str, Any]:
        with redirect_stdout(sys.stderr):
            simulation = Simulation(scenario)
            with StepProgress(scenario.name, simulation.plan.settings.steps) as progress:
                return simulation.run(new_folder(out, scenario.name), progress.step)


@dataclass(frozen=True)
class Local:
    workers: int | None

    @property
    def name(self) -> str:
        return f"local, --workers {self.workers}" if self.workers else "local"

    def check(self, scenario: Scenario) -> None:
        agents = len(scenario.ids)
        require_memory(scenario, agents, processes=min(self.workers or agents, agents) + 1)

    def run(self, scenario: Scenario, assignments: Sequence[str], out: Path) -> dict[str, Any]:
        from dli_cli.launch.cluster import run_cluster

        assert scenario.path
        return run_cluster(scenario.path, assignments, out=out, workers=self.workers)


@dataclass(frozen=True)
class Deployed:
    """Agents that were started with `--stay` and their own copy of `deployed`."""

    deployed: Scenario
    listen: str
    tls: Path | None
    insecure: bool

    name = "deployed"

    def __post_init__(self) -> None:
        from dli.wire.tls import Credentials

        if not Address.parse(self.listen, "--listen").port:
            raise InputError("name the port that the agents dial, not 0", key="--listen")
        if self.tls:
            Credentials.load(self.tls)

    def check(self, scenario: Scenario) -> None:
        theirs = self.deployed.fingerprint
        if parts := [part for part, ours in scenario.fingerprint.items() if ours != theirs[part]]:
            raise InputError(
                f"this changes the {listing(parts)}, which deployed agents read from their own "
                "copy of the scenario; vary settings only, or drop --listen",
                key="--vary",
            )

    def run(self, scenario: Scenario, assignments: Sequence[str], out: Path) -> dict[str, Any]:
        from dli_cli.launch.orchestrator_process import OrchestratorProcess

        quiet = not sys.stderr.isatty()
        return OrchestratorProcess(
            scenario, self.listen, out, tls=self.tls, insecure=self.insecure, quiet=quiet
        ).run()
