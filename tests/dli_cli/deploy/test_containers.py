"""The real image and the real bundles on a Docker engine. One file, so that they share a build."""

import json
import math
import shutil
import sys
import time
from pathlib import Path

import pytest
import yaml

import dli
from tests.dli_cli.deploy import pods, standins
from tests.dli_cli.deploy.stack import (
    ANY_PORTS,
    COMPOSE,
    assert_same_bits,
    exit_status,
    inspect,
    project,
    unique_name,
    untag,
)
from tests.dli_cli.deploy.standins import run
from tests.manual import follow
from tests.processes import EXAMPLES, fetch, scrape, wait_for

pytestmark = [pytest.mark.containers, pytest.mark.prometheus, pytest.mark.timeout(1200)]

ROOT = EXAMPLES.parent
DLI = (sys.executable, "-m", "dli_cli")
AGENTS = {"bus3", "bus6", "bus9", "bus12"}


@pytest.fixture(scope="module")
def images():
    return standins.ensure()


@pytest.fixture(scope="module")
def image(images):
    """The checkout's image, as the root compose.yaml builds it."""
    with project(ROOT, images) as stack:
        stack.compose("build")
        yield stack.image


@pytest.fixture(scope="class")
def live(images, image):
    with project(ROOT, images) as stack:
        stack.compose("up", "--detach", "--wait")
        yield stack


def series(stack, expression):
    """The finite results of a query over the last seconds, as Grafana would ask for them."""
    now = time.time()
    query = expression.replace("$__rate_interval", "8s")
    answer = stack.prometheus("query_range", query=query, start=now - 6, end=now, step=2)
    results = answer["result"] if answer else []
    return [each for each in results if all(math.isfinite(float(v)) for _, v in each["values"])]


def dashboard_queries():
    board = json.loads((ROOT / "deploy/grafana/dashboards/dli.json").read_text())
    return [target for panel in board["panels"] for target in panel["targets"]]


def mentions(target, metrics):
    return any(metric in target["expr"] for metric in metrics)


# Metrics that the root stack's scenario does not have. Another stack tries their panels.
OF_SHARED_LIMITS = ("dli_limit", "dli_residual", "dli_price")
# test_monitoring.py tries the panels of these.
OF_THE_ASYNCHRONOUS_MODE = ("dli_block_age", "dli_missed_deadlines")
OF_A_FEEDER = ("dli_measured",)


class TestTheRootStack:
    def test_every_query_of_the_dashboard_returns_data_for_its_legend(self, live):
        others = OF_SHARED_LIMITS + OF_THE_ASYNCHRONOUS_MODE + OF_A_FEEDER
        targets = [each for each in dashboard_queries() if not mentions(each, others)]
        assert len(targets) > 15
        for target in targets:
            legend, query = target["legendFormat"], target["expr"]
            # The paper's graph has five edges, and each has two directions.
            lines = 4 if "{{agent}}" in legend else 10 if "{{src}}" in legend else 1
            wait_for(lambda q=query, n=lines: len(series(live, q)) == n, f"{lines} of {query}")
        assert {each["metric"]["agent"] for each in series(live, "dli_replica_error")} == AGENTS

    def test_prometheus_finds_the_agents_and_no_alert_is_due(self, live):
        def healthy():
            found = live.prometheus("targets") or {"activeTargets": []}
            return {t["labels"]["instance"] for t in found["activeTargets"] if t["health"] == "up"}

        expected = {f"{service}:7080" for service in ("orchestrator", *live.agents)}
        wait_for(lambda: healthy() == expected, "five targets")

        def health():
            [group] = live.prometheus("rules")["groups"]
            return {rule["health"] for rule in group["rules"]}

        wait_for(lambda: "unknown" not in health(), "the rules' first evaluation")
        assert health() == {"ok"}
        wait_for(lambda: live.prometheus("alerts")["alerts"] == [], "no alerts")

    @pytest.mark.parametrize("service", ["orchestrator", "agent-bus3"])
    def test_metrics_pass_promtool_and_are_documented(self, live, service):
        live.wait_for_steps(1)
        get = "exec 3<>/dev/tcp/127.0.0.1/7080; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3"
        answer = run("docker", "exec", live.container(service), "bash", "-c", get)
        text = answer.partition("\n\n")[2]
        run("promtool", "check", "metrics", input=text)
        names = [line.split()[2] for line in text.splitlines() if line.startswith("# TYPE dli_")]
        manual = (ROOT / "docs/metrics.md").read_text()
        assert names
        assert [name for name in names if f"`{name}" not in manual] == []

    def test_only_pages_are_published_and_nothing_runs_as_root(self, live):
        published = set()
        for service in ("orchestrator", *live.agents, "prometheus", "grafana"):
            facts = inspect(live.container(service))
            for port, bindings in facts["NetworkSettings"]["Ports"].items():
                published |= {(service, port, each["HostIp"]) for each in bindings or ()}
            assert Path(f"/proc/{facts['State']['Pid']}").stat().st_uid != 0
        pages = {"orchestrator": "7080/tcp", "prometheus": "9090/tcp", "grafana": "3000/tcp"}
        assert published == {(service, port, "127.0.0.1") for service, port in pages.items()}
        assert "<html" in fetch(live.address("orchestrator", 7080), "/")

    def test_the_health_check_fails_where_nothing_listens(self, live):
        facts = inspect(live.container("agent-bus3"))
        assert facts["State"]["Health"]["Status"] == "healthy"
        _, program, *arguments = facts["Config"]["Healthcheck"]["Test"]
        with pytest.raises(AssertionError, match="Connection refused"):
            run("docker", "run", "--rm", "--entrypoint", program, live.image, *arguments)

    def test_grafanas_user_finds_the_dashboard_and_its_data_source(self, live):
        def inside(*command):
            return run("docker", "exec", live.container("grafana"), *command)

        def provisioned(name):
            return yaml.safe_load(inside("cat", f"/etc/grafana/provisioning/{name}"))

        home = Path(inside("printenv", "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH").strip())
        [provider] = provisioned("dashboards/dli.yaml")["providers"]
        [source] = provisioned("datasources/prometheus.yaml")["datasources"]
        assert Path(provider["options"]["path"]) == home.parent
        panels = json.loads(inside("cat", home))["panels"]
        assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
        get = "import sys, urllib.request as u; print(u.build_opener(u.ProxyHandler({}))"
        get += ".open(sys.argv[1]).status)"
        assert inside("python3", "-c", get, f"{source['url']}/-/ready").strip() == "200"

    def test_it_stops_unforced_and_goes_on_where_it_was(self, live):
        live.wait_for_steps(1)
        before = live.metric("dli_step")
        live.compose("stop", "--timeout=30")
        for service in ("orchestrator", *live.agents):
            assert exit_status(live.container(service)) == 130, service
        live.compose("down")
        live.compose("up", "--detach", "--no-build")
        assert wait_for(lambda: live.metric("dli_step")) >= before
        live.wait_for_steps(2)


def test_every_package_in_the_image_is_pinned(image):
    def pins(text):
        lines = (line.partition(" ;")[0] for line in text.splitlines() if "==" in line)
        return {line.lower().replace("_", "-") for line in lines}

    freeze = "--entrypoint=pip", image, "--python=/opt/dli/bin/python", "freeze"
    installed = pins(run("docker", "run", "--rm", *freeze))
    assert any(line.startswith("grpcio==") for line in installed)
    assert installed - pins((ROOT / "constraints.txt").read_text()) == set()


def paper_b(folder, *flags):
    run(*DLI, "deploy", "compose", EXAMPLES / "paper-b.yaml", "--out", folder, *flags, umask=0o077)
    return folder


def test_paper_b_in_five_containers_gives_the_published_numbers(images, image, tmp_path):
    with project(paper_b(tmp_path / "bundle"), images) as stack:
        stack.start_run(image)
        ours, simulated = stack.finish(tmp_path)
        assert len(stack.agents) == 4
    summary = dli.load_run(ours).summary
    assert (round(summary["objective"], 4), round(summary["violation"], 4)) == (0.1216, 0.0237)
    assert_same_bits(ours, simulated)


def test_under_tls_killed_and_unplugged_containers_leave_the_bits_alone(images, image, tmp_path):
    paced = "--set=control.period=400ms", "--set=runtime.timeout=45"
    folder = paper_b(tmp_path / "bundle", "--tls", *paced)
    with project(folder, images) as stack:

        def lose(agent, *fault):
            run("docker", *fault, stack.container(f"agent-{agent}"))
            wait_for(lambda: stack.metric("dli_agent_connected", agent) == 0, f"loss of {agent}")

        stack.start_run(image)
        stack.wait_for_steps(1)

        lose("bus6", "kill")
        find = ("find", "/tls", "/scenario", "/data", "-name", "key.pem", "-exec", "cat", "{}", "+")
        keys = run("docker", "exec", stack.container("agent-bus3"), *find)
        assert keys == (folder / "tls/agent-bus3/key.pem").read_text()
        run("docker", "start", stack.container("agent-bus6"))
        stack.wait_for_steps(2)

        lose("bus9", "network", "disconnect", f"{stack.name}_default")
        run("docker", "network", "connect", f"{stack.name}_default", stack.container("agent-bus9"))
        stack.wait_for_steps(2)

        run("docker", "kill", stack.container("orchestrator"))
        run("docker", "start", stack.container("orchestrator"))
        ours, simulated = stack.finish(tmp_path)
    summary = dli.load_run(ours).summary
    assert summary["recoveries"] >= 3
    assert summary["exact"]
    assert_same_bits(ours, simulated)


def test_a_plant_runs_under_tls_and_prometheus_sees_it_and_the_prices(images, image, tmp_path):
    flags = ("--workers=2", "--tls", "--set=control.steps=forever", "--set=control.period=100ms")
    run(*DLI, "deploy", "compose", EXAMPLES / "rooms.yaml", "--out", tmp_path / "bundle", *flags)
    with project(tmp_path / "bundle", images) as stack:
        stack.start_run(image)
        stack.compose("up", "--detach", "prometheus")
        stack.wait_for_steps(2)
        run("docker", "restart", "--time=0", stack.container("plant"))
        stack.wait_for_steps(3)
        queries = [each["expr"] for each in dashboard_queries() if mentions(each, OF_SHARED_LIMITS)]
        assert len(queries) == 4
        for query in (*queries, "dli_plant_step"):
            wait_for(lambda q=query: series(stack, q), query)


def test_the_lv_feeder_runs_with_its_plant_and_the_dashboard_sees_its_meters(images, tmp_path):
    options = ("--closed-loop", "--model-error=0.2", "--out", tmp_path / "lv")
    run(*DLI, "grid", "import", "simbench:1-LV-rural1--2-no_sw", *options)
    flags = ("--workers=2", "--set=control.steps=forever", "--set=control.period=100ms")
    scenario, bundle = tmp_path / "lv/scenario.yaml", tmp_path / "bundle"
    run(*DLI, "deploy", "compose", scenario, "--out", bundle, *flags)
    with project(bundle, images) as stack:
        stack.start_run()
        stack.compose("up", "--detach", "prometheus")
        stack.wait_for_steps(30)
        assert stack.metric("dli_measured", "loading_percent", "upper") == pytest.approx(100, abs=1)
        queries = [each["expr"] for each in dashboard_queries() if mentions(each, OF_A_FEEDER)]
        for query, lines in zip(queries, (2, 2, 1, 1), strict=True):
            wait_for(lambda q=query, n=lines: len(series(stack, q)) == n, f"{lines} of {query}")
        stack.compose("stop", "--timeout=30", "orchestrator")
        stack.compose("cp", "orchestrator:/data/run", tmp_path / "run")
    check = json.loads(run(*DLI, "grid", "check", tmp_path / "run", "--json"))
    assert check["loading_max_before"] > 300 > 101 > check["loading_max_after"]
    assert check["optimality_gap"] <= 0.02


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """`dli` from a wheel, in an environment that has the dependencies but not the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    pip = (sys.executable, "-m", "pip")
    run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    run(*pip, "--python", folder / "env/bin/python", "install", "--no-deps", *folder.glob("*.whl"))
    [packages] = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(p for p in sys.path if "site-packages" in p))
    return folder / "env/bin/dli"


IDS = ["--help", "$HOME ${X} $(Y) $$", "Süd: #1 '\"\\ 😀"]


def write_python_bundle(installed, folder, *arguments):
    """The Python example under awkward names, with a package to install and an emulated delay."""
    work = folder / "work"
    run(installed, "init", "penalty", "--out", work, cwd=folder)
    problem, scenario = work / "penalty.py", work / "penalty.yaml"
    problem.write_text(f"import iniconfig\n{problem.read_text()}")
    scenario.write_text(f"{scenario.read_text()}agents: {yaml.dump(IDS, default_flow_style=True)}")
    (work / "needs.txt").write_text("iniconfig\n")
    flags = ("--set=control.steps=5", "--set=network.delay=20ms", "--requirements=needs.txt")
    run(installed, "deploy", *arguments, scenario, "--out", folder / "bundle", *flags, cwd=work)
    shutil.rmtree(work)
    return folder / "bundle"


def test_a_wheels_bundle_runs_a_python_problem_with_emulated_delay(images, installed, tmp_path):
    with project(write_python_bundle(installed, tmp_path, "compose"), images) as stack:
        stack.start_run()
        ours, simulated = stack.finish(tmp_path)
    summary = dli.load_run(ours).summary
    assert list(dli.load(ours / "scenario.yaml").ids) == IDS
    assert summary["emulated"]
    assert summary["seconds_per_round"] >= 0.020
    assert_same_bits(ours, simulated)


@pytest.fixture
def tag():
    name = f"{unique_name()}:1"
    yield name
    untag(name)


def test_the_kubernetes_manifests_commands_run_as_containers(images, installed, tag, tmp_path):
    folder = write_python_bundle(installed, tmp_path, "kubernetes", "--workers=2", f"--image={tag}")
    base = f"--build-arg=BASE_IMAGE={images['DLI_BASE_IMAGE']}"
    run("docker", "build", base, "--tag", tag, folder / "image")
    manifests = pods.read_manifests(folder / "manifests")
    [reader] = pods.read_manifests(folder)
    with pods.cluster(manifests, tmp_path / "volumes") as cluster:
        started = {}
        for name, workload in pods.of_kind(manifests, "Job", "StatefulSet").items():
            pod = workload["spec"]["template"]["spec"]
            started[name] = cluster.start(name, pod, pods.dns_name(workload, manifests))
        [job] = pods.of_kind(manifests, "Job")
        assert exit_status(started.pop(job)) == 0
        assert len(started) == 2
        for container in started.values():
            address = run("docker", "port", container, 7080).split()[0]
            assert fetch(address, "/healthz") == "ok\n"
            assert any(key[0] == "dli_edge_sent_bytes_total" for key in scrape(address))
            # As the first process of a container, it gets no signal that it does not handle.
            run("docker", "stop", "--time=30", container)
            assert exit_status(container) == 130
        results = cluster.start("results", reader["spec"])
        run("docker", "cp", f"{results}:/data/run", tmp_path / "run")
        simulator = cluster.start("simulator", simulating(reader["spec"]))
        assert exit_status(simulator) == 0
        run("docker", "cp", f"{simulator}:/data/run", tmp_path / "simulated")
    assert_same_bits(tmp_path / "run", tmp_path / "simulated")


def simulating(pod):
    """The same pod, running the simulator on an empty volume."""
    command = ["dli", "simulate", "/scenario/scenario.yaml", "--out=/data/run"]
    mounts = [{"name": "data", "mountPath": "/data"}]
    container = pod["containers"][0] | {"command": command, "volumeMounts": mounts}
    return pod | {"containers": [container], "volumes": []}


def test_the_tutorial_ends_in_containers(images, image, tmp_path, monkeypatch):
    name = unique_name()
    for variable, value in (images | ANY_PORTS | {"COMPOSE_PROJECT_NAME": name}).items():
        monkeypatch.setenv(variable, value)

    def only_files_and_containers(text):
        skipped = text.startswith("dli") and "docker" not in text
        return "" if skipped else text.replace("docker compose", "docker-compose")

    try:
        follow("docs/tutorial.md", tmp_path, only_files_and_containers)
    finally:
        run(COMPOSE, "down", "--volumes", cwd=tmp_path / "stack")
        untag(f"dli-{name}")
    contained = dli.load_run(tmp_path / "contained")
    assert contained.status == "converged"
    assert contained.u == pytest.approx(dli.simulate(tmp_path / "street.yaml").u, abs=1e-9)
