"""`dli deploy kubernetes`: the orchestrator as a Job, and a StatefulSet for each group."""

import base64
import hashlib
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from dli.errors import InputError
from dli.runtime.address import PLANT_PORT
from dli.scenario import Scenario
from dli_cli.deploy import bundle
from dli_cli.deploy.members import (
    AGENT_PORT,
    DeployedGroup,
    agent_arguments,
    is_endless,
    orchestrator_arguments,
    place,
    plant_arguments,
    slug,
)

# The scenario travels in the image, since its data can be far over a ConfigMap's 1 MiB.
_COPY_SCENARIO = "COPY scenario /scenario\n"
_FILE = "/scenario/scenario.yaml"
_IMAGE = re.compile(
    r"(?:[A-Za-z0-9][A-Za-z0-9.-]*(?::\d+)?/)?"
    r"[a-z0-9]+(?:(?:[./]|__?|-+)[a-z0-9]+)*(?P<tag>:\w[\w.-]{0,127})?",
    re.ASCII,
)
# With its mark, a run's name is no longer than a slug.
_NAME_CHARACTERS = 13
# A new pod has a new address, and the cluster's DNS may give the old one for this long.
_DNS_CACHE_SECONDS = 30.0
# That, a Job's first few back-offs of 10, 20 and 40 s, and a pod's start.
_TIMEOUT_SECONDS = 180.0
_PROCESS_MEBIBYTES = 128
# Of each vector that a process holds: this round's, the next's, the last step's, and in flight.
_COPIES = 6


@dataclass(frozen=True)
class Workload:
    name: str
    arguments: list[str]
    memory_mebibytes: int
    disk_gibibytes: int
    component: str = "agent"
    port: int = AGENT_PORT


def write_kubernetes(
    scenario: Scenario,
    out: Path,
    *,
    workers: int | None,
    tls: bool,
    requirements: Path | None,
    image: str | None,
) -> list[str]:
    """Write the bundle, and return lines to print."""
    members = place(scenario, workers)
    with bundle.staged(out) as folder:
        digest = _write_image(scenario, folder / "image", requirements)
        image = _tagged(image or f"dli-{slug(scenario.name) or 'run'}", digest)
        run = _run_name(scenario, digest, image, members, tls)
        orchestrator, *groups = _workloads(scenario, members, run, tls)
        shared = {"run": run, "image": image, "orchestrator": orchestrator, "tls": tls}
        shared |= {"groups": groups, "endless": is_endless(scenario)}
        (folder / "manifests").mkdir()
        for name, target in (("run", "manifests/run.yaml"), ("results", "results.yaml")):
            text = bundle.render(f"kubernetes/{name}.yaml.j2", **shared)
            (folder / target).write_text(text, encoding="utf-8")
        if tls:
            _write_secrets(scenario, members, run, folder / "manifests")
    return [
        f"wrote {out / 'manifests'}, for the run {run}",
        *_timeout_warning(scenario),
        f"next: cd {shlex.quote(str(out))}",
        f"      docker build --tag {image} image",
        f"      docker push {image}" if "/" in image else f"      (load {image} into the cluster)",
        "      kubectl apply --filename manifests",
        f"      kubectl port-forward job/{orchestrator.name} 7080",
    ]


def _timeout_warning(scenario: Scenario) -> list[str]:
    runtime = scenario.spec.runtime
    if "timeout" not in runtime.model_fields_set or runtime.timeout > 2 * _DNS_CACHE_SECONDS:
        return []
    return [
        f"warning: runtime.timeout is {runtime.timeout:g} s, and a cluster's DNS can take "
        f"{_DNS_CACHE_SECONDS:g} s to find a replaced pod; consider --set runtime.timeout=3min"
    ]


def _write_image(scenario: Scenario, folder: Path, requirements: Path | None) -> str:
    """Write the image's context, and return a digest of it."""
    bundle.write_image(scenario, folder, requirements)
    bundle.write_scenario(scenario, folder / "scenario", _TIMEOUT_SECONDS)
    with (folder / "Dockerfile").open("a") as dockerfile:
        dockerfile.write(_COPY_SCENARIO)
    return bundle.digest(folder)


def _run_name(scenario: Scenario, *content: object) -> str:
    """A changed run gets objects of its own, beside those of the earlier one.

    A Job's template cannot be changed, and a volume resumes only the run that it holds.
    """
    mark = hashlib.sha256(repr(content).encode()).hexdigest()[:6]
    return f"dli-{slug(scenario.name)[:_NAME_CHARACTERS].rstrip('-') or 'run'}-{mark}"


def _tagged(image: str, digest: str) -> str:
    """The default tag follows the content, so no node runs a cached image of another scenario."""
    match = _IMAGE.fullmatch(image)
    if not match:
        raise InputError(
            f"{image!r} should read NAME or NAME:TAG, the name in lower case, as in "
            "registry.example/lab/dli",
            key="--image",
        )
    return image if match["tag"] else f"{image}:{digest}"


def _workloads(
    scenario: Scenario, members: Sequence[DeployedGroup], run: str, tls: bool
) -> list[Workload]:
    """The orchestrator's, then the others'. A pod's DNS name ends in the headless Service's."""
    arguments = orchestrator_arguments(_FILE, tls=tls)
    workloads = [_sized(f"{run}-orchestrator", arguments, len(scenario.ids), scenario)]
    if scenario.has_plant_process:
        plant = _sized(f"{run}-plant", plant_arguments(_FILE, tls=tls), 1, scenario)
        workloads.append(replace(plant, component="plant", port=PLANT_PORT))
    for member in members:
        name = f"{run}-{member.name}"
        arguments = agent_arguments(
            scenario,
            member,
            _FILE,
            host=f"{name}-0.{run}",
            orchestrator=f"orchestrator.{run}",
            plant=f"{run}-plant-0.{run}",
            tls=tls,
        )
        rows = {*member.agents}.union(*(scenario.graph.neighbours[a] for a in member.agents))
        # A StatefulSet restarts a process that exits, even one that has finished.
        workloads.append(_sized(name, [*arguments, "--stay"], len(rows), scenario))
    return workloads


def _sized(name: str, arguments: list[str], vectors: int, scenario: Scenario) -> Workload:
    held_bytes = _COPIES * 8 * vectors * scenario.partition.dimension
    data_bytes = sum(path.stat().st_size for path in scenario.sources.files.values())
    memory = _PROCESS_MEBIBYTES + (held_bytes + 2 * data_bytes) // 2**20
    return Workload(name, arguments, memory, math.ceil((held_bytes + data_bytes) / 2**30 + 0.5))


def _write_secrets(
    scenario: Scenario, members: Sequence[DeployedGroup], run: str, folder: Path
) -> None:
    from dli_cli.deploy.certificates import issue

    with TemporaryDirectory() as scratch:
        issued = issue(scenario, [member.agents for member in members], Path(scratch, "tls"))
        secrets = {
            f"{run}-{name}": {
                file: base64.b64encode((keys / file).read_bytes()).decode()
                for file in ("ca.pem", "cert.pem", "key.pem")
            }
            for name, keys in issued.by_name([member.name for member in members]).items()
        }
    (folder / ".gitignore").write_text("keys.yaml\n")
    (folder / "keys.yaml").touch(mode=0o600)
    (folder / "keys.yaml").write_text(
        bundle.render("kubernetes/keys.yaml.j2", run=run, secrets=secrets)
    )
