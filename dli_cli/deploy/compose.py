"""`dli deploy compose`: an orchestrator, the agents, Prometheus and Grafana on one machine."""

import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from dli.scenario import Scenario
from dli.scenario.saving import saved_place
from dli_cli.bundled import bundled
from dli_cli.deploy import bundle
from dli_cli.deploy.members import (
    DeployedGroup,
    agent_arguments,
    is_endless,
    orchestrator_arguments,
    place,
    plant_arguments,
)

_MONITORING = ("prometheus", "grafana/provisioning", "grafana/dashboards")
_PLANT_JOB = """\
  - job_name: dli-plant
    static_configs:
      - targets: ["plant:7080"]
"""


@dataclass(frozen=True)
class ComposeLayout:
    """Where compose.yaml finds things, from its own folder."""

    context: str = "./image"
    dockerfile: str = "Dockerfile"
    monitoring: str = "."
    scenario: Path = Path("scenario/scenario.yaml")
    # Names the image where Compose gives no project name.
    image: str = "checkout"

    @classmethod
    def of_checkout(cls, example: str) -> "ComposeLayout":
        return cls(".", "deploy/Dockerfile", "./deploy", Path("examples", example))


def write_compose(
    scenario: Scenario,
    out: Path,
    *,
    workers: int | None,
    tls: bool,
    requirements: Path | None,
    layout: ComposeLayout | None = None,
) -> list[str]:
    """Write the bundle, and return lines to print. With a `layout`, its files are there already."""
    members = place(scenario, workers)
    with bundle.staged(out) as folder:
        if layout is None:
            bundle.write_image(scenario, folder / "image", requirements)
            bundle.write_scenario(scenario, folder / "scenario")
            for part in _MONITORING:
                shutil.copytree(bundled("deploy") / part, folder / part)
            if scenario.has_plant_process:
                with (folder / "prometheus/prometheus.yml").open("a") as configuration:
                    configuration.write(_PLANT_JOB)
            for entry in folder.iterdir():
                bundle.open_to_all(entry)
            layout = ComposeLayout(image=bundle.digest(folder / "image"))
        if tls:
            _write_keys(scenario, members, folder / "tls")
        text = describe(scenario, members, layout, tls=tls)
        (folder / "compose.yaml").write_text(text, encoding="utf-8")
    return [
        f"wrote {out / 'compose.yaml'}",
        f"next:      cd {shlex.quote(str(out))} && docker compose up",
        "live page: http://127.0.0.1:7080",
        "dashboard: http://127.0.0.1:3000",
        "results:   docker compose cp orchestrator:/data/run run",
    ]


def describe(
    scenario: Scenario, members: Sequence[DeployedGroup], layout: ComposeLayout, *, tls: bool
) -> str:
    """The text of compose.yaml."""
    file = f"/scenario/{layout.scenario.name}"
    agents = {
        member.name: agent_arguments(
            scenario,
            member,
            file,
            host=member.name,
            orchestrator="orchestrator",
            plant="plant",
            tls=tls,
        )
        for member in members
    }
    plant = {"plant": plant_arguments(file, tls=tls)} if scenario.has_plant_process else {}
    return bundle.render(
        "compose/compose.yaml.j2",
        services={"orchestrator": orchestrator_arguments(file, tls=tls), **plant, **agents},
        layout=layout,
        tls=tls,
        endless=is_endless(scenario),
        devices=bool(scenario.devices),
        stand_ins=_stand_ins(scenario, layout),
    )


def _stand_ins(scenario: Scenario, layout: ComposeLayout) -> str:
    """The path in a container of the program that stands in for the devices, if there is one."""
    if not (scenario.devices and scenario.devices.spec.stand_ins):
        return ""
    if layout.scenario != ComposeLayout.scenario:
        return f"/scenario/{scenario.devices.spec.stand_ins}"
    return f"/scenario/{saved_place(scenario.sources, 'devices.stand_ins')}"


def _write_keys(scenario: Scenario, members: Sequence[DeployedGroup], folder: Path) -> None:
    """One folder of keys per container, inside one that only the owner can enter.

    Compose cannot give a mounted file another owner. So the outer folder keeps the machine's other
    users out, and each container, which is not root, can read the one inner folder that it mounts.
    """
    from dli_cli.deploy.certificates import issue

    folder.mkdir(mode=0o700)
    (folder / ".gitignore").write_text("*\n")
    with TemporaryDirectory() as scratch:
        issued = issue(scenario, [member.agents for member in members], Path(scratch, "tls"))
        for name, keys in issued.by_name([member.name for member in members]).items():
            bundle.open_to_all(shutil.copytree(keys, folder / name))
