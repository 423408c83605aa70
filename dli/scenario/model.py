"""A scenario that has been checked and has all its data loaded."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dli.errors import blamed_on, escaped
from dli.graphs.blocks import Partition
from dli.graphs.graph import Graph
from dli.graphs.links import Network
from dli.graphs.topology import Topology
from dli.inputs.sources import Sources
from dli.numerics.arrays import Matrix
from dli.plants.source import PlantSource
from dli.problems import Problem, ProblemSpec
from dli.scenario.saving import save
from dli.scenario.solvers import solver_name, solver_named
from dli.scenario.spec import AgentSpec, ScenarioSpec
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

    @property
    def name(self) -> str:
        """The `name` key, or else the name of the file."""
        return self.spec.name or (escaped(self.path.stem) if self.path else "scenario")

    @property
    def ids(self) -> tuple[str, ...]:
        """The agents' ids, in the order of their blocks."""
        return self.graph.ids

    @cached_property
    def solver_name(self) -> str:
        return solver_name(self.spec, self.problem)

    @cached_property
    def solver(self) -> Solver:
        return solver_named(self.solver_name, self.problem)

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
        return bool(self.plant and not self.plant.is_outside)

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
            "blocks": self.partition.sizes,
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

    def save(self, folder: Path | str) -> Path:
        """Write `scenario.yaml` and every file that it needs into `folder`; return its path."""
        self.check_plant()
        return self.save_known_files(Path(folder))

    def save_known_files(self, folder: Path) -> Path:
        """As `save`, for a process that must not run the plant's code to see what that reads."""
        spec = self.spec.model_copy(update={"plant": self.plant and self.plant.spec})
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
