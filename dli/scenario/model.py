"""A scenario that has been checked and has all its data loaded."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from dli.errors import blamed_on, escaped
from dli.graphs.blocks import Partition
from dli.graphs.graph import Graph
from dli.graphs.links import Network
from dli.graphs.topology import Topology
from dli.inputs.sources import Sources
from dli.numerics.arrays import Matrix
from dli.plants.devices import DeviceSource
from dli.plants.source import PlantSource
from dli.problems import Problem, ProblemSpec
from dli.problems.coupled import Coupled
from dli.scenario.methods import with_method
from dli.scenario.saving import save
from dli.scenario.solvers import (
    Choice,
    between_neighbours,
    choose,
    for_method,
    sampled,
    solver_named,
)
from dli.scenario.spec import AgentSpec, ScenarioSpec
from dli.solvers import SOLVERS
from dli.solvers.contract import Solver
from dli.solvers.packing import Packing


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Agents, their graph, their problem and the settings of a run.

    name: the `name` key, or else the name of the file.
    ids: the agents' ids, in the order of their blocks.
    dimension: the number of values in the vector u.
    """

    # None for a scenario that was built in Python.
    path: Path | None
    spec: ScenarioSpec
    problem_spec: ProblemSpec
    sources: Sources
    agents: tuple[AgentSpec, ...]
    graph: Graph
    problem: Problem
    network: Network
    first_replicas: Matrix | None
    plant: PlantSource | None = None
    given_choice: Choice | None = None
    # Whether it named no method and got `sum`. The last step then gives every agent the vector.
    picked_sum: bool = False
    devices: DeviceSource | None = None

    @property
    def name(self) -> str:
        """The `name` key, or else the name of the file."""
        return self.spec.name or (escaped(self.path.stem) if self.path else "scenario")

    @property
    def ids(self) -> tuple[str, ...]:
        """The agents' ids, in the order of their blocks."""
        return self.graph.ids

    @cached_property
    def choice(self) -> Choice:
        """Made on first use, since it may read every agent's model."""
        return self.given_choice or choose(self.spec, self.graph, self.problem, inspect=True)

    @property
    def solver(self) -> Solver:
        return self.choice.solver

    def with_solver(self, settings: Mapping[str, Any]) -> "Scenario":
        """With the solver that a run's settings name, whichever release has stored them."""
        name, sums = settings.get("solver", ""), settings.get("sums", False)
        if self.picked_sum and (method := settings.get("method", "flood")) != "sum":
            flooded = replace(self, spec=with_method(self.spec, method), picked_sum=False)
            return flooded.with_solver(settings)
        if settings.get("iterations"):
            return replace(self, given_choice=sampled(self.spec, self.problem, name))
        if settings.get("reach") and isinstance(self.problem, Coupled):
            return replace(
                self, given_choice=between_neighbours(self.spec, self.graph, self.problem)
            )
        choice = solver_named(name, self.problem, sums)
        return replace(self, given_choice=for_method(choice, settings.get("method", "flood")))

    def with_asynchronous_solver(self) -> "Scenario":
        """For an agent of an asynchronous run, which may have to go on with no orchestrator."""
        named = self.spec.control.solver
        return self.with_solver({"solver": "" if named == "auto" else named})

    def with_likely_solver(self) -> "Scenario":
        """For an agent until it is told the run's solver. This reads no other agent's model."""
        return replace(self, given_choice=choose(self.spec, self.graph, self.problem, False))

    @cached_property
    def packing(self) -> Packing:
        return Packing(self.solver)

    @property
    def partition(self) -> Partition:
        """The blocks that travel between agents."""
        return self.packing.partition

    @property
    def dimension(self) -> int:
        """The number of values in the vector u."""
        return self.problem.partition.dimension

    @property
    def has_controllers(self) -> bool:
        """Whether controllers outside the run give the blocks, so that agents must serve them."""
        return self.problem.source == "controllers"

    @property
    def has_plant_process(self) -> bool:
        """Whether a run on a network needs `dli plant`."""
        return bool(self.plant and not (self.plant.is_outside or self.devices))

    @property
    def closed_loop(self) -> bool:
        """Whether the decisions act on a plant or on devices."""
        return bool(self.plant or self.devices)

    @property
    def runs_user_code(self) -> bool:
        return self.problem_spec.runs_user_code

    @property
    def asynchronous(self) -> bool:
        """Whether the run is in the asynchronous mode, where no agent waits for another."""
        return self.spec.runtime.barrier == "none"

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.graph, self.partition)

    @property
    def join_timeout_seconds(self) -> float:
        return self.spec.runtime.join_timeout or self.spec.runtime.timeout

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """A digest of each part that all processes of a run must agree on."""
        digests = self.sources.digests
        problem = {
            key: value
            for key, value in self.problem_spec
            if value is not None and f"problem.{key}" not in digests
        }
        parts = {
            "agents": self.ids,
            "blocks": self._fingerprinted_sizes(),
            "graph": ["directed", *sorted(self.graph.arcs)]
            if self.graph.arcs
            else self.graph.edges,
            "problem": [problem, digests],
        }
        return {
            name: hashlib.sha256(
                json.dumps(part, sort_keys=True, default=repr).encode()
            ).hexdigest()
            for name, part in parts.items()
        }

    def _fingerprinted_sizes(self) -> tuple[int, ...]:
        """The same under every solver, and as the runs that earlier releases stored have them."""
        problem = self.problem
        if not (problem.solvers and problem.solvers[-1] in SOLVERS.own):
            return problem.partition.sizes
        return Packing(solver_named("", problem, sums=False).solver).partition.sizes

    def save(self, folder: Path | str) -> Path:
        """Write `scenario.yaml` and every file that it needs into `folder`; return its path."""
        self.check_plant()
        return self.save_known_files(Path(folder))

    def save_known_files(self, folder: Path) -> Path:
        """As `save`, for a process that must not run the plant's code to see what that reads."""
        spec = self.spec.model_copy(update={"plant": self.plant and self.plant.spec})
        spec = with_method(spec, "auto") if self.picked_sum else spec
        return save(self.name, spec, self.problem_spec, self.sources, folder)

    def check_plant(self) -> None:
        """Build the plant, if the scenario has the code of one. Raises InputError."""
        if self.plant:
            with blamed_on(self.path):
                self.plant.check()

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name!r}: {len(self.ids)} agents, {len(self.graph.edges)} edges, "
            f"dimension {self.dimension}, problem {self.problem_spec.kind}>"
        )
