"""The containers of a run: their names and the arguments that each gives `dli`."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from dli.graphs.placement import pack
from dli.runtime.address import PLANT_PORT
from dli.scenario import Scenario

# The image's health check and Prometheus's configuration name the HTTP port too.
ORCHESTRATOR_PORT, AGENT_PORT, CONTROLLER_PORT, HTTP_PORT = 7000, 7001, 7002, 7080
# A Kubernetes StatefulSet's name has 52 characters at most, and holds two of these.
_SLUG_CHARACTERS = 20


@dataclass(frozen=True)
class DeployedGroup:
    """The group of agents in one container. `name` is safe in DNS, in paths and in YAML."""

    name: str
    agents: tuple[int, ...]


def slug(text: str) -> str:
    """What is left of `text` in a DNS label, which may be nothing."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return "-".join(re.findall("[a-z0-9]+", plain))[:_SLUG_CHARACTERS].rstrip("-")


def place(scenario: Scenario, workers: int | None) -> list[DeployedGroup]:
    groups = pack(scenario.graph, workers)
    if len(groups) < len(scenario.ids):
        names = [f"worker-{number}" for number in range(len(groups))]
    else:
        names = [f"agent-{label}" for label in _labels(scenario.ids)]
    return [DeployedGroup(name, group) for name, group in zip(names, groups, strict=True)]


def _labels(ids: Sequence[str]) -> list[str]:
    """The ids' slugs, each after its agent's number unless they tell the agents apart alone."""
    slugs = [slug(name) for name in ids]
    if all(slugs) and len(set(slugs)) == len(slugs):
        return slugs
    return [slug(f"{number}-{name}") for number, name in enumerate(slugs)]


def orchestrator_arguments(file: str, *, tls: bool) -> list[str]:
    return [
        "orchestrator",
        file,
        f"--listen=0.0.0.0:{ORCHESTRATOR_PORT}",
        "--out=/data/run",
        *_shared(tls),
    ]


def plant_arguments(file: str, *, tls: bool) -> list[str]:
    return ["plant", file, f"--listen=0.0.0.0:{PLANT_PORT}", "--state=/data/state", *_shared(tls)]


def agent_arguments(
    scenario: Scenario,
    member: DeployedGroup,
    file: str,
    *,
    host: str,
    orchestrator: str,
    plant: str,
    tls: bool,
) -> list[str]:
    """`host`, `orchestrator` and `plant` are names that every container can resolve."""
    return [
        "agent",
        file,
        # Joined by `=`, an id that starts with a dash cannot pass for a flag.
        *(f"--id={scenario.ids[agent]}" for agent in member.agents),
        f"--orchestrator={orchestrator}:{ORCHESTRATOR_PORT}",
        f"--listen=0.0.0.0:{AGENT_PORT}",
        f"--advertise={host}:{AGENT_PORT}",
        "--state=/data/state",
        *([f"--controller=0.0.0.0:{CONTROLLER_PORT}"] if scenario.has_controllers else []),
        *([f"--plant={plant}:{PLANT_PORT}"] if scenario.has_plant_process else []),
        *_shared(tls),
    ]


def _shared(tls: bool) -> list[str]:
    return [f"--http=0.0.0.0:{HTTP_PORT}", "--tls=/tls" if tls else "--insecure"]


def is_endless(scenario: Scenario) -> bool:
    return (scenario.spec.control.steps or scenario.problem.default_steps) in ("forever", None)
