"""From a file, or a mapping of the same shape, to a checked scenario."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from dli import limits
from dli.errors import InputError, blamed_on, escaped, suggestion
from dli.inputs import read_yaml
from dli.inputs.containers import Labels, snapshot
from dli.inputs.sources import Sources
from dli.methods import method_named
from dli.plants.devices import DeviceSource
from dli.plants.source import PlantSource
from dli.problems import KINDS, BuildContext, Problem, ProblemSpec
from dli.scenario.graphs import build_feeder, build_graph, refuse_repeats
from dli.scenario.links import build_network
from dli.scenario.methods import prefers_sum, with_method
from dli.scenario.model import Scenario
from dli.scenario.orders import require_orders
from dli.scenario.overrides import with_value
from dli.scenario.schedule import check_schedule, for_schedule
from dli.scenario.solvers import choose, last_resort, with_defaults
from dli.scenario.spec import VERSION, AgentCount, AgentSpec, AssemblySpec, ScenarioSpec
from dli.solvers.packing import Packing


def load(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read and check a scenario file.

    `overrides` replaces keys as `--set` does: `{"assembly.rounds": 20}`. Raises `InputError`.
    """
    path = Path(path)
    with blamed_on(path):
        document = read_yaml(path)
        if not isinstance(document, dict):
            raise InputError("is not a scenario; `dli init` writes one to start from")
        if isinstance(name := document.get("name"), str) and path.with_name("run.json").exists():
            # The first release took any name, and the runs that it stored must still open.
            document["name"] = escaped(name)
        labels: dict[str, Labels] = {}
        for key, value in (overrides or {}).items():
            document = with_value(document, key, snapshot(value, key, labels))
        return assemble(document, path.parent, path, labels)


def assemble(
    document: Mapping[str, object],
    folder: Path,
    path: Path | None = None,
    labels: Mapping[str, Labels] | None = None,
) -> Scenario:
    _refuse_other_versions(document)
    spec = ScenarioSpec.read(document)
    if spec.assembly.method == "auto":
        stated = spec.assembly.model_fields_set - {"method"}
        assembly = AssemblySpec.model_construct(**{k: getattr(spec.assembly, k) for k in stated})
        spec = spec.model_copy(update={"assembly": assembly})
    unnamed = "method" not in spec.assembly.model_fields_set
    sources = Sources(folder)
    sources.labels |= labels or {}
    agents = _agents(spec)
    feeder = build_feeder(spec.feeder, agents, sources) if spec.feeder else None
    if feeder:
        layout = json.dumps([feeder.network.ids, feeder.network.edges, feeder.agent_buses])
        sources.digests["feeder"] = hashlib.sha256(layout.encode()).hexdigest()
    ids = tuple(agent.id for agent in agents)
    problem_spec = _problem_spec(spec.problem)
    graph_of = cache(lambda ids: build_graph(spec.graph, ids, feeder, sources))
    sizes = tuple(agent.size for agent in agents)
    context = BuildContext(
        sources,
        ids,
        sizes,
        feeder,
        lambda: graph_of(ids),
        bool(spec.plant or spec.devices),
        iterated=spec.control.iterations is not None,
    )
    problem = problem_spec.build(context)
    spec = _with_optional_agents(spec, problem)
    problem.acts_apart = spec.devices is not None
    spec = with_defaults(for_schedule(spec), last_resort(spec, problem).solver)
    check_schedule(spec)
    _check_reach(spec)
    if not agents:
        agents = _checked([AgentSpec.read({"id": i}) for i in problem_spec.agent_ids(problem)])
    _check_fit(agents, problem)
    graph = graph_of(tuple(agent.id for agent in agents))
    network = build_network(spec.network, graph, agents, sources)
    if picked_sum := unnamed and prefers_sum(spec, graph, problem, network):
        spec = with_method(spec, "sum")
    solver = choose(spec, graph, problem, inspect=False).solver
    replicas = spec.assembly.replicas
    if replicas is not None:
        shape = (len(agents), Packing(solver).partition.dimension)
        replicas = sources.array(replicas, "assembly.replicas", shape)
    require_orders(problem_spec, sources, graph.ids, problem.partition, feeder)
    context = replace(context, ids=graph.ids, graph=lambda: graph)
    plant, devices = _plant(spec, problem, context), _devices(spec, agents, problem, context)
    parts = agents, graph, problem, network, replicas, plant
    return Scenario(
        path, spec, problem_spec, sources, *parts, picked_sum=picked_sum, devices=devices
    )


def _plant(spec: ScenarioSpec, problem: Problem, context: BuildContext) -> PlantSource | None:
    if spec.plant is None:
        return None
    if problem.source == "controllers":
        raise InputError(
            "cannot go with external controllers, which act and measure by themselves; remove it",
            key="plant",
        )
    return PlantSource(spec.plant, context, may_misread=problem.fallback is not None)


def _devices(
    spec: ScenarioSpec, agents: tuple[AgentSpec, ...], problem: Problem, context: BuildContext
) -> DeviceSource | None:
    if spec.devices is None:
        if any(agent.device for agent in agents):
            raise InputError("is missing, and an agent gives its `device`; add it", key="devices")
        return None
    if problem.source != "agents":
        raise InputError("need a problem that the agents solve; remove them", key="devices")
    return DeviceSource(spec.devices, [agent.device or {} for agent in agents], context)


def _with_optional_agents(spec: ScenarioSpec, problem: Problem) -> ScenarioSpec:
    """Tells the problem who they are. Under a barrier, the run must go on without them."""
    listed = spec.agents if isinstance(spec.agents, list) else []
    founders = [number for number, agent in enumerate(listed) if not agent.optional]
    if len(founders) == len(listed):
        return spec
    if len(founders) < 2:
        raise InputError("at least two must not be `optional`", key="agents")
    problem.founders, runtime = founders, spec.runtime
    if runtime.barrier == "none":
        return spec
    if runtime.on_loss == "wait" and "on_loss" in runtime.model_fields_set:
        raise InputError("must be `continue`, since an agent is optional", key="runtime.on_loss")
    return spec.model_copy(update={"runtime": runtime.model_copy(update={"on_loss": "continue"})})


def _refuse_other_versions(document: Mapping[str, object]) -> None:
    # Before anything else, since a later format may have keys that this one doesn't know.
    version = next((v for k, v in document.items() if k.strip().lower() == "version"), None)
    if version is not None and str(version) not in (str(VERSION), f"{VERSION}.0"):
        raise InputError(
            f"this dli reads version {VERSION}, not {version}; upgrade dli, or correct the number",
            key="version",
        )


def _agents(spec: ScenarioSpec) -> tuple[AgentSpec, ...]:
    if spec.agents is None:
        return ()
    if isinstance(spec.agents, AgentCount):
        size = spec.agents.size
        return _checked([AgentSpec(id=str(i), size=size) for i in range(spec.agents.count)])
    return _checked(spec.agents)


def _checked(agents: list[AgentSpec]) -> tuple[AgentSpec, ...]:
    if not 2 <= len(agents) <= limits.AGENTS:
        raise InputError(
            f"a run needs at least two agents and at most {limits.AGENTS:,}, not {len(agents):,}",
            key="agents",
        )
    refuse_repeats((agent.id for agent in agents), "agents")
    dimension = sum(agent.size or 1 for agent in agents)
    if dimension > limits.DIMENSION:
        raise InputError(
            f"the blocks add up to a dimension of {dimension:,}, over the limit of "
            f"{limits.DIMENSION:,}; use smaller blocks",
            key="agents",
        )
    return tuple(agents)


def _problem_spec(section: Mapping[str, object]) -> ProblemSpec:
    kinds = [value for key, value in section.items() if key.strip().lower() == "kind"]
    kind = str(kinds[0]).strip().lower() if kinds else ""
    if kind not in KINDS:
        fault = f"unknown kind {kind!r}" if kind else "is missing"
        raise InputError(f"{fault}; {suggestion(kind, KINDS)}", key="problem.kind")
    return KINDS[kind].read(section, "problem")


def _check_reach(spec: ScenarioSpec) -> None:
    if spec.assembly.reach is None:
        return
    try:
        method_named(spec.assembly.method, spec.assembly.reach)
        if spec.runtime.on_loss == "continue":
            raise InputError(
                "cannot go with `on_loss: continue`, because a block cannot travel round a lost "
                "agent or link; remove one of the two"
            )
    except InputError as error:
        raise InputError(error.message, key="assembly.reach") from None


def _check_fit(agents: tuple[AgentSpec, ...], problem: Problem) -> None:
    sizes = problem.partition.sizes
    if len(sizes) != len(agents):
        raise InputError(
            f"lists {len(agents)} agents, but the problem has {len(sizes)} blocks", key="agents"
        )
    for number, (agent, size) in enumerate(zip(agents, sizes, strict=True)):
        if agent.size not in (None, size):
            raise InputError(
                f"is {agent.size}, but the problem gives {agent.id!r} a block of {size}; remove it",
                key=f"agents.{number}.size",
            )
