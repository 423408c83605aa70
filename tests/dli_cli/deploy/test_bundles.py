"""What `dli deploy compose` and `dli deploy kubernetes` write, without an engine."""

import json
import re
import stat
import subprocess
import tomllib
from functools import partial
from urllib.parse import urlsplit

import kubernetes_validate
import pytest
import yaml
from typer.testing import CliRunner

import dli
from dli.errors import InputError
from dli.runtime import identity
from dli.wire.tls import Credentials
from dli_cli.deploy.bundle import digest
from dli_cli.deploy.compose import ComposeLayout, describe
from dli_cli.deploy.kubernetes import write_kubernetes
from dli_cli.deploy.members import place
from dli_cli.main import BAD_INPUT, build_app
from tests.dli_cli.deploy import pods
from tests.dli_cli.deploy.stack import COMPOSE
from tests.processes import EXAMPLES
from tests.scenarios import scenario_file

IDS = [
    "01",
    "no",
    "--tls",
    "a b",
    "A-B",
    "${HOME} $(X) $$",
    "x\": [1] # '\\",
    "北 😀",
    "../{{ 7 }}",
]
NAME = '1e3, kind: "Pod" $X'
LABEL = re.compile(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?")
PAPER_B = EXAMPLES / "paper-b.yaml"


def deploy(target, path, out, *flags):
    arguments = ["deploy", target, str(path), "--out", str(out), *map(str, flags)]
    result = CliRunner().invoke(build_app("deploy"), arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out


def services(folder):
    """The services as Compose itself reads them."""
    done = subprocess.run([COMPOSE, "config", "--format=json"], cwd=folder, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return json.loads(done.stdout)["services"]


def ids_in(arguments):
    return [word.removeprefix("--id=") for word in arguments if word.startswith("--id=")]


@pytest.fixture
def awkward(tmp_path):
    path = scenario_file(tmp_path, (1,) * len(IDS), agents=IDS)
    path.write_text(path.read_text() + yaml.dump({"name": NAME}, default_style='"'))
    return path


def test_the_root_compose_file_is_current():
    live = dli.load(EXAMPLES / "live.yaml")
    fresh = describe(live, place(live, None), ComposeLayout.of_checkout("live.yaml"), tls=False)
    way_out = "rm compose.yaml && dli deploy compose examples/live.yaml --out ."
    assert (EXAMPLES.parent / "compose.yaml").read_text() == fresh, way_out


def test_a_bundle_differs_from_the_root_stack_in_its_paths_alone(tmp_path):
    text = (deploy("compose", EXAMPLES / "live.yaml", tmp_path) / "compose.yaml").read_text()
    for ours, roots in {
        digest(tmp_path / "image"): "checkout",
        "context: ./image": "context: .",
        "dockerfile: Dockerfile": "dockerfile: deploy/Dockerfile",
        "./scenario:": "./examples:",
        "scenario.yaml": "live.yaml",
        "./prometheus": "./deploy/prometheus",
        "./grafana": "./deploy/grafana",
    }.items():
        text = text.replace(ours, roots)
    assert text == (EXAMPLES.parent / "compose.yaml").read_text()
    projects = (folder / "pyproject.toml" for folder in (tmp_path / "image", EXAMPLES.parent))
    ours, roots = (tomllib.loads(path.read_text())["project"] for path in projects)
    for key in ("dependencies", "scripts", "entry-points"):
        assert ours[key] == roots[key]
    copy = dli.load(tmp_path / "scenario/scenario.yaml")
    assert copy.fingerprint == dli.load(EXAMPLES / "live.yaml").fingerprint


def test_names_stay_text_in_compose(awkward, tmp_path):
    found = services(deploy("compose", awkward, tmp_path / "out"))
    assert all(LABEL.fullmatch(name) for name in found)
    # `config` prints a Compose file again, where a literal dollar sign is doubled.
    ids = [name for each in found.values() for name in ids_in(each["command"] or ())]
    assert sorted(ids) == sorted(name.replace("$", "$$") for name in IDS)
    assert len(found) == len(IDS) + 3


def test_names_stay_text_in_kubernetes(awkward, tmp_path):
    manifests = pods.read_manifests(deploy("kubernetes", awkward, tmp_path / "out") / "manifests")
    groups = pods.of_kind(manifests, "StatefulSet")
    assert all(LABEL.fullmatch(each["metadata"]["name"]) for each in manifests)
    assert max(map(len, groups)) <= 52
    arguments = [
        each["spec"]["template"]["spec"]["containers"][0]["args"] for each in groups.values()
    ]
    assert [ids_in(pods.expanded(each, {"X": "1"})) for each in arguments] == [[i] for i in IDS]
    assert dli.load(tmp_path / "out/image/scenario/scenario.yaml").name == NAME


def test_workers_share_out_the_agents_and_each_holds_only_their_keys(tmp_path):
    found = services(deploy("compose", PAPER_B, tmp_path, "--workers=2", "--tls"))
    hosted = []
    for name in ("worker-0", "worker-1"):
        ids = ids_in(found[name]["command"])
        [keys] = [each["source"] for each in found[name]["volumes"] if each["target"] == "/tls"]
        names = Credentials.load(tmp_path / keys).names
        assert set(names) == set(map(identity.of_agent, ids))
        hosted += ids
    assert sorted(hosted) == sorted(dli.load(PAPER_B).ids)
    assert stat.S_IMODE((tmp_path / "tls").stat().st_mode) == 0o700


def test_the_defaults_are_the_public_images_and_the_usual_ports(monkeypatch):
    monkeypatch.setenv("DLI_GRAFANA_PORT", "3456")
    found = services(EXAMPLES.parent)
    assert found["orchestrator"]["build"]["args"] == {"BASE_IMAGE": "python:3.12-slim"}
    assert found["prometheus"]["image"].startswith("prom/prometheus:v")
    assert found["grafana"]["image"].startswith("grafana/grafana:")
    ports = {
        name: [p["published"] for p in s["ports"]] for name, s in found.items() if "ports" in s
    }
    assert ports == {"orchestrator": ["7080"], "prometheus": ["9090"], "grafana": ["3456"]}
    assert all(each["logging"]["options"]["max-size"] for each in found.values())


@pytest.mark.parametrize(("flags", "seconds"), [((), 600), (["--set=runtime.join_timeout=5s"], 5)])
def test_containers_wait_long_for_each_other_unless_the_scenario_says(tmp_path, flags, seconds):
    deploy("compose", PAPER_B, tmp_path, *flags)
    assert dli.load(tmp_path / "scenario/scenario.yaml").join_timeout_seconds == seconds


@pytest.mark.parametrize(("version", "flags"), [("1.29", ["--insecure"]), ("1.37", [])])
def test_manifests_fit_the_kubernetes_schemas(tmp_path, version, flags):
    deploy("kubernetes", PAPER_B, tmp_path, "--workers=1", *flags)
    manifests = pods.read_manifests(tmp_path / "manifests") + pods.read_manifests(tmp_path)
    validate = partial(kubernetes_validate.validate, desired_version=version, strict=True)
    for manifest in manifests:
        validate(manifest)
    assert len(pods.of_kind(manifests, "Secret")) == (0 if flags else 2)
    [job] = pods.of_kind(manifests, "Job").values()
    job["spec"]["template"]["spec"]["containers"][0]["livenesProbe"] = {}
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(job)


def test_keys_stay_out_of_the_image_and_its_tag_follows_its_content(tmp_path):
    def image(name, *flags):
        folder = deploy("kubernetes", PAPER_B, tmp_path / name, "--image=host:5000/dli", *flags)
        return pods.read_manifests(folder)[0]["spec"]["containers"][0]["image"]

    assert image("a") == image("b") != image("c", "--set=control.steps=3")
    assert not list((tmp_path / "a/image").rglob("*.pem"))
    assert stat.S_IMODE((tmp_path / "a/manifests/keys.yaml").stat().st_mode) == 0o600


@pytest.mark.parametrize(("target", "entry"), [("compose", "scenario"), ("kubernetes", "image")])
def test_nothing_is_overwritten_or_half_written(tmp_path, target, entry):
    (tmp_path / entry).write_text("mine")
    with pytest.raises(InputError, match=f"{entry}: exists already"):
        deploy(target, PAPER_B, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_bad_flags_are_named_and_leave_nothing(tmp_path):
    needs = tmp_path / "needs.txt"
    with pytest.raises(InputError, match=r"needs\.txt"):
        deploy("compose", PAPER_B, tmp_path / "out", "--requirements", needs)
    needs.write_text("iniconfig\n-r more.txt\n")
    with pytest.raises(InputError, match=r"line 2, '-r more\.txt', names a file"):
        deploy("compose", PAPER_B, tmp_path / "out", "--requirements", needs)
    with pytest.raises(InputError, match="--image: 'My Image'"):
        deploy("kubernetes", PAPER_B, tmp_path / "out", "--image=My Image")
    with pytest.raises(InputError, match="--out: cannot be written"):
        deploy("compose", PAPER_B, needs)
    assert list(tmp_path.iterdir()) == [needs]


def test_a_changed_run_shares_no_object_with_the_earlier_one(tmp_path):
    def names(out, *flags):
        folder = deploy("kubernetes", PAPER_B, tmp_path / out, "--image=dli:1", *flags)
        return {each["metadata"]["name"] for each in pods.read_manifests(folder / "manifests")}

    first = names("first")
    assert names("again") == first
    for number, change in enumerate(("--set=control.steps=3", "--workers=2", "--insecure")):
        assert not names(str(number), change) & first, change


def test_a_job_keeps_failed_pods_and_gives_up_on_bad_input(tmp_path):
    manifests = pods.read_manifests(deploy("kubernetes", PAPER_B, tmp_path) / "manifests")
    [job] = (each["spec"] for each in pods.of_kind(manifests, "Job").values())
    pod = job["template"]["spec"]
    # The API server takes a failure policy with this restart policy only.
    assert pod["restartPolicy"] == "Never"
    [fatal] = (r["onExitCodes"] for r in job["podFailurePolicy"]["rules"] if "onExitCodes" in r)
    assert (fatal["containerName"], fatal["values"]) == (pod["containers"][0]["name"], [BAD_INPUT])


@pytest.mark.parametrize(("overrides", "seconds"), [({}, 180), ({"runtime.timeout": 30}, 30)])
def test_pods_outwait_the_dns_cache_or_the_user_is_warned(tmp_path, overrides, seconds):
    options = {"workers": 1, "tls": False, "requirements": None, "image": None}
    lines = write_kubernetes(dli.load(PAPER_B, overrides), tmp_path, **options)
    assert dli.load(tmp_path / "image/scenario/scenario.yaml").spec.runtime.timeout == seconds
    assert any(line.startswith("warning: runtime.timeout") for line in lines) == bool(overrides)


def test_compose_files_need_no_variable_and_keep_grafana_off_the_proxy():
    text = (EXAMPLES.parent / "compose.yaml").read_text()
    assert re.findall(r"\$\{\w+}", text) == []
    grafana = yaml.safe_load(text)["services"]["grafana"]["environment"]
    sources = EXAMPLES.parent / "deploy/grafana/provisioning/datasources/prometheus.yaml"
    [source] = yaml.safe_load(sources.read_text())["datasources"]
    assert grafana["NO_PROXY"] == grafana["no_proxy"] == urlsplit(source["url"]).hostname


def test_an_image_installs_the_extras_that_the_scenarios_code_imports(tmp_path):
    for example, needs in (("mpc", ["cvxpy"]), ("dispatch", [])):
        out = deploy("compose", EXAMPLES / f"{example}.yaml", tmp_path / example)
        assert (out / "image/requirements.txt").read_text().splitlines()[1:] == needs


def test_kubernetes_gets_a_plant_with_its_own_keys_at_the_name_that_agents_dial(tmp_path):
    out = deploy("kubernetes", EXAMPLES / "rooms.yaml", tmp_path / "out", "--workers=2")
    manifests = pods.read_manifests(out / "manifests")
    sets = pods.of_kind(manifests, "StatefulSet")
    [name] = [name for name in sets if name.endswith("-plant")]
    plant = sets.pop(name)
    kubernetes_validate.validate(plant, "1.31", strict=True)
    assert name in pods.of_kind(manifests, "Secret")
    assert len(sets) == 2
    for agent in sets.values():
        [container] = agent["spec"]["template"]["spec"]["containers"]
        assert f"--plant={pods.dns_name(plant, manifests)}:7003" in container["args"]
