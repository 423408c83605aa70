"""The keys of a scenario file. Each problem kind adds its own under `problem`."""

from contextlib import suppress
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from dli import limits
from dli.errors import suggestion
from dli.inputs.fields import (
    Array,
    BytesPerSecond,
    Count,
    Keyword,
    Lowered,
    Name,
    Pairs,
    Positive,
    Seconds,
    Section,
    Title,
)
from dli.methods import METHODS
from dli.plants.devices import DevicesSpec
from dli.plants.source import PlantSpec
from dli.problems.entries import Params
from dli.scenario.labels import Labels
from dli.settings import BarrierMode, OnLoss, Telemetry
from dli.solvers import SOLVERS

VERSION = 1

Auto: TypeAlias = Annotated[Literal["auto"], Lowered]
Seed: TypeAlias = Annotated[int, Field(ge=0, lt=2**63)]


def _positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("should be longer than zero")
    return seconds


Wait: TypeAlias = Annotated[Seconds, AfterValidator(_positive)]


def _percent(given: object) -> object:
    if isinstance(given, str) and given.strip().endswith("%"):
        with suppress(ValueError):
            return float(given.strip()[:-1]) / 100
    return given


Share: TypeAlias = Annotated[
    float,
    Field(ge=0, lt=1),
    BeforeValidator(_percent),
    WithJsonSchema({"type": ["string", "number"]}),
]


def _section() -> Any:
    return Field({}, validate_default=True)


class AgentSpec(Section):
    id: Name
    size: Count | None = Field(None, description="Values in its block; 1 unless the problem says.")
    bus: Name | None = Field(None, description="Its place on the feeder; by default its id.")
    site: Name | None = Field(None, description="Its row in `network.matrix`; by default its id.")
    address: str | None = Field(None, description="HOST:PORT, for deployment on plain hosts.")
    device: Params | None = Field(None, description="Its own values of `devices.params`.")
    optional: bool | None = Field(None, description="The run starts and goes on without it.")

    @model_validator(mode="before")
    @classmethod
    def _id_alone(cls, given: object) -> object:
        return {"id": given} if isinstance(given, str | int) else given


class AgentCount(Section):
    count: Annotated[Count, Field(le=limits.AGENTS)] = Field(description='Ids are "0", "1", ...')
    size: Count | None = Field(None, description="Values in each block.")


class FeederSpec(Section):
    lines: Pairs = Field(description="The pairs of buses that a line joins, or a CSV file.")
    buses: list[Name] | None = Field(
        None, description="The order of per-bus values; by default 1, 2, ..., 10, a, b, ..."
    )


class GraphSpec(Section):
    edges: Pairs | None = Field(None, description="Pairs of agent ids.")
    file: str | None = Field(None, description="A CSV file of such pairs.")
    kind: Keyword | None = Field(
        None, description="ring, path, star, complete, grid, random_regular, geometric or hops."
    )
    columns: Count | None = Field(None, description="grid: agents per row; by default near square.")
    degree: Count | None = Field(
        None, description="random_regular: neighbours per agent; default 4."
    )
    radius: Positive | None = Field(
        None, description="geometric: reach in the unit square; by default enough to connect."
    )
    hops: Count | Auto | None = Field(
        None,
        description="hops: link agents this near on the feeder; auto is the least that connects.",
    )
    seed: Seed = Field(0, description="The seed of the random kinds.")
    directed: bool | None = Field(
        None, description="flood: each edge carries blocks from its first agent to its second."
    )


class AssemblySpec(Section):
    method: Keyword = Field("dli", description="dli, chebyshev, flood, sum, mixing or auto.")
    rounds: Annotated[Count, Field(le=limits.ROUNDS)] | Auto = Field("auto", description="T.")
    alpha: Positive | Auto = Field("auto", description="Diffusion weight; auto is 0.996 / λ_max.")
    tolerance: Annotated[Positive, Field(lt=1)] | None = Field(
        None, description="The contraction that `rounds: auto` aims for."
    )
    reach: Count | None = Field(None, description="flood: a block travels at most this many hops.")
    replicas: Array | None = Field(None, description="The first replicas, N by d; default zero.")
    masked: bool | None = Field(None, description="sum: hide each agent's message by masks.")

    @field_validator("method")
    @classmethod
    def _known(cls, method: str) -> str:
        if method != "auto" and method not in METHODS:
            raise ValueError(f"should be a known method ({suggestion(method, METHODS)})")
        return method


class ControlSpec(Section):
    steps: Annotated[Count, Field(lt=2**62)] | Annotated[Literal["forever"], Lowered] | None = (
        Field(None, description="By default 100, a row of `values` each, or forever if `external`.")
    )
    solver: Keyword = Field("auto", description="splitting, interior, or one from a plug-in.")
    iterations: Annotated[Count, Field(le=limits.ITERATIONS)] | Auto | None = Field(
        None, description="Solve each step's problem before acting, in at most so many iterations."
    )
    eta: Positive | Auto = Field("auto", description="The step size η.")
    substitute_own: bool = Field(True, description="Put the exact own block into the replica.")
    tolerance: Positive | None = Field(
        None,
        description="Stop at this solution error or residual.",
    )
    period: Seconds = Field(0.0, description="The minimum time between the starts of two steps.")

    @field_validator("solver")
    @classmethod
    def _known(cls, solver: str) -> str:
        if solver != "auto" and solver not in SOLVERS:
            raise ValueError(f"should be a known solver ({suggestion(solver, ['auto', *SOLVERS])})")
        return solver


class RuntimeSpec(Section):
    barrier: Annotated[BarrierMode, Lowered] = Field(
        "round",
        description="When all agents synchronise. With `none`, each steps on its own clock.",
    )
    timeout: Wait = Field(30.0, description="How long a lost agent or link is waited for.")
    join_timeout: Wait | None = Field(
        None, description="How long processes wait for each other at first; by default `timeout`."
    )
    on_loss: Annotated[OnLoss, Lowered] = Field(
        "wait",
        description="After the timeout, `wait` fails the run; `continue` goes on.",
    )
    telemetry: Annotated[Telemetry, Lowered] = Field(
        "full", description="With `scalars`, no block or replica reaches the orchestrator."
    )


class LinkSpec(Section):
    delay: Seconds | None = Field(None, description="One-way delay.")
    jitter: Seconds | None = Field(None, description="Delay varies uniformly by ± this much.")
    bandwidth: BytesPerSecond | None = Field(None, description="Each way, such as 10Mbit/s.")


class LossyLinkSpec(LinkSpec):
    loss: Share | None = Field(None, description="The share of frames that a link drops.")


class EdgeLinkSpec(LossyLinkSpec):
    between: tuple[Name, Name] = Field(description="Two neighbours.")


class OutageSpec(Section):
    between: tuple[Name, Name] = Field(description="Two neighbours.")
    start: Seconds = Field(0.0, alias="from", description="Since the run's first step.")
    until: Seconds | None = Field(None, description="By default the link never comes back.")


class OrchestratorLinkSpec(LinkSpec):
    site: Name | None = Field(None, description="Its row in `matrix`; by default the first.")


class NetworkSpec(LossyLinkSpec):
    matrix: str | None = Field(None, description="A CSV file of round-trip ms between sites.")
    edges: list[EdgeLinkSpec] = Field([], description="Values for single edges.")
    orchestrator: OrchestratorLinkSpec = _section()
    outages: list[OutageSpec] | None = Field(None, description="When links carry nothing.")
    seed: Seed = Field(0, description="The seed of the jitter and the loss.")


class CertificateSpec(Section):
    """The free parameters of the paper's descent results. Those left out are searched for."""

    epsilon: Positive | None = None
    tau: Positive | None = None
    kappa_s: Positive | None = None
    nu: Positive | None = None


class ScenarioSpec(Section):
    version: int = Field(VERSION, description="The format of this file.")
    name: Title | None = Field(None, description="By default the file's name.")
    agents: Annotated[list[AgentSpec], Field(max_length=limits.AGENTS)] | AgentCount | None = None
    feeder: FeederSpec | None = None
    graph: GraphSpec
    problem: dict[str, Any]
    plant: PlantSpec | None = None
    devices: DevicesSpec | None = None
    assembly: AssemblySpec = _section()
    control: ControlSpec = _section()
    runtime: RuntimeSpec = _section()
    network: NetworkSpec = _section()
    certificate: CertificateSpec = _section()
    labels: Labels | None = None
