"""Agents beside their own devices, judged by the stand-in chargers' own logs."""

import os
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
import yaml
from paho.mqtt import publish

import dli
from tests.cluster.by_hand import Cluster
from tests.processes import EXAMPLES, fetch, free_address, scrape, wait_for

LIMIT, BAYS = 48.0, ("bay1", "bay2", "bay3", "bay4")
SCHEDULES = {
    "asynchronous": ({"barrier": "none"}, {}),
    "barrier": ({}, {}),
    "samples": ({}, {"iterations": "auto"}),
}


class CarPark(Cluster):
    """Each charger is a process of its own, so that it can be unplugged."""

    def __init__(self, spawn, folder, schedule, visit_seconds=6, network=None, **params):
        for name in ("car_park.py", "chargers.py", "site_limit.py"):
            shutil.copy(EXAMPLES / name, folder)
        self.host = free_address().partition(":")[0]
        self.ports = [int(free_address().partition(":")[2]) for _ in BAYS]
        document = yaml.safe_load((EXAMPLES / "car-park.yaml").read_text())
        for agent, port in zip(document["agents"], self.ports, strict=True):
            agent["device"]["port"] = port
        document["devices"]["params"] |= {"host": self.host, **params}
        runtime, control = SCHEDULES[schedule]
        document["runtime"] = {"timeout": 2, "join_timeout": 60} | runtime
        document["control"] = {"period": 0.3, "steps": "forever"} | control
        document["network"] = network or {}
        (folder / "car-park.yaml").write_text(yaml.safe_dump(document))
        super().__init__(spawn, folder / "car-park.yaml")
        env = os.environ | {"DLI_STAND_INS": self.host, "VISIT_SECONDS": str(visit_seconds)}
        self.chargers = [spawn(port, program=("chargers.py",), env=env) for port in self.ports]
        for port in self.ports:
            wait_for(lambda port=port: listens(self.host, port), "a charger")

    def history(self):
        """Each change of a setpoint: its time, all setpoints after it, and its cause."""
        lines = (line.split() for each in self.chargers for line in each.stdout.splitlines())
        setpoints, changes = dict.fromkeys(self.ports, 0.0), []
        for at, port, amperes, _, cause in sorted(line for line in lines if len(line) == 5):
            setpoints[int(port)] = float(amperes)
            changes.append((float(at), np.array(list(setpoints.values())), cause))
        return changes

    def now(self):
        return self.history()[-1][1] if self.history() else np.zeros(len(BAYS))

    def reaches(self, amperes):
        wait_for(lambda: self.now().sum() >= amperes, f"{amperes} A")

    def highest(self, since=0.0):
        return max(setpoints.sum() for at, setpoints, _ in self.history() if at >= since)


def listens(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_site_keeps_its_limit_through_faults_and_ends_at_the_fallbacks(
    spawn, tmp_path, schedule
):
    outages = [{"between": ["bay3", b], "from": 2, "until": 5} for b in BAYS if b != "bay3"]
    network = {"outages": outages} if schedule == "asynchronous" else None
    # A car comes or goes every ten steps or so, which is time enough to fill the limit.
    site = CarPark(spawn, tmp_path, schedule, visit_seconds=18, network=network)
    metrics = free_address()
    orchestrator = site.orchestrator()
    agents = {name: site.agent(name) for name in BAYS[1:3]}
    agents["bay1"] = site.agent("bay1", f"--http={metrics}")
    site.reaches(LIMIT - 1)

    agents["bay4"] = site.agent("bay4")
    wait_for(lambda: site.now()[3] > 5, "the late charger to get a share")

    wait_for(lambda: site.now()[1] > 5, "a car in bay 2")
    agents["bay2"].kill()
    wait_for(lambda: site.now()[1] == 0, "the watchdog")
    agents["bay2"] = site.agent("bay2")
    wait_for(lambda: site.now()[1] > 5, "the restarted agent to charge")

    site.chargers[0].child.send_signal(signal.SIGSTOP)
    wait_for(lambda: scrape(metrics).get(("dli_device_up", "bay1")) == 0, "the metric")
    wait_for(lambda: "its device does not answer" in fetch(site.page, "/status"), "the live page")
    site.progresses(4)
    site.chargers[0].child.send_signal(signal.SIGCONT)
    wait_for(lambda: scrape(metrics).get(("dli_device_up", "bay1")) == 1, "the device to return")

    orchestrator.kill()
    orchestrator = site.orchestrator()
    site.progresses(8)
    site.reaches(LIMIT - 1)

    orchestrator.child.send_signal(signal.SIGINT)
    summary = orchestrator.summary(130)
    for agent in agents.values():
        agent.child.wait(30)
    assert site.highest() <= LIMIT
    assert not site.now().any()
    assert site.history()[-1][2] == "written"
    assert summary["device_fault_steps"]["bay1"] >= 4
    assert any("the device of agent" in warning for warning in summary["warnings"])


def test_an_agent_that_is_stopped_writes_its_fallback_and_hands_its_share_back(spawn, tmp_path):
    site = CarPark(spawn, tmp_path, "asynchronous", visit_seconds=1e12)
    site.orchestrator()
    agents = [site.agent(name) for name in BAYS]
    site.reaches(LIMIT - 1)
    leaver = int(site.now().argmax())
    agents[leaver].child.terminate()
    agents[leaver].wait(130)
    assert site.now()[leaver] == 0
    site.reaches(LIMIT - 1)
    assert site.highest() <= LIMIT
    assert {cause for _, _, cause in site.history()} == {"written"}


@pytest.mark.mosquitto
def test_a_limit_that_is_lowered_over_mqtt_holds_from_then_on(spawn, tmp_path):
    host, _, port = free_address().partition(":")
    (tmp_path / "broker.conf").write_text(f"listener {port} {host}\nallow_anonymous true\n")
    with subprocess.Popen(["mosquitto", "-c", tmp_path / "broker.conf"]) as broker:
        try:
            wait_for(lambda: listens(host, int(port)), "the broker")
            site = CarPark(spawn, tmp_path, "asynchronous", broker=f"{host}:{port}")
            spawn("run", site.path, "--out", site.folder, "--workers=2")
            site.reaches(LIMIT - 1)
            publish.single("site/limit", "20", retain=True, hostname=host, port=int(port))
            site.progresses(10)
            since = time.time()
            site.progresses(15)
            assert 19 <= site.highest(since) <= 20
        finally:
            broker.terminate()


DEVICE = """
import pathlib
import dli

class Device:
    def __init__(self, i):
        self.log, self.reads = pathlib.Path(f"device-{i}.log"), 0
        self.note("opened")

    def note(self, text):
        with self.log.open("a") as lines:
            print(text, file=lines)

    def read(self):
        self.reads += 1
        return 3 + self.reads % 4

    def write(self, decision):
        self.note(decision[0])

    def close(self):
        self.note("closed")

def build(fails_at=None):
    def prox(i, v, t, step, measured):
        if step == fails_at:
            raise ValueError("a bug")
        return ((v + t * measured) / (1 + t)).clip(0.5, 9)

    return dli.coupled(prox=prox, sizes=1, at_most=7, fallback=0.5)

def plant():
    return dli.plant(lambda step, blocks, state: ([4, 4], state))
"""


def logged(tmp_path, schedule):
    (tmp_path / "own.py").write_text(DEVICE)
    runtime, control = SCHEDULES[schedule]
    document = {
        "agents": ["a", "b"],
        "graph": {"kind": "path"},
        "problem": {"kind": "python", "entry": "own.py:build"},
        "devices": "own.py:Device",
        "plant": "own.py:plant",
        # On a busy machine a period would cut a solve short, and that cannot be replayed.
        "control": {"steps": 8, "period": 0 if schedule == "samples" else 0.25} | control,
        "runtime": runtime,
    }
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(document))
    return tmp_path / "own.yaml"


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_only_a_real_run_touches_a_device_and_it_can_be_replayed(spawn, tmp_path, schedule):
    path = logged(tmp_path, schedule)
    for command in (("plan",), ("simulate",), ("deploy", "compose")):
        spawn(*command, path, *["--out", command[0]] * (command[0] != "plan")).wait()
    assert not list(tmp_path.rglob("device-*.log"))
    assert spawn("run", path, "--out", "run", "--json").summary()["violated_steps"] == 0
    log = (tmp_path / "device-0.log").read_text().split()
    assert log[:2] + log[-2:] == ["opened", "0.5", "0.5", "closed"]
    assert max(map(float, log[1:-1])) > 2
    if schedule != "asynchronous":
        assert (
            list(map(float, log[1:-2])) == dli.load_run(tmp_path / "run").trajectory[:8, 0].tolist()
        )
    assert spawn("replay", "run", "--json").summary()["identical"]
    assert (tmp_path / "device-0.log").read_text().split() == log


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_exception_in_the_users_code_leaves_each_device_at_its_fallback(
    spawn, tmp_path, schedule
):
    failed = spawn("run", logged(tmp_path, schedule), "--set=problem.params.fails_at=6").wait(1)
    assert "a bug" in failed.stderr
    for agent in range(2):
        log = (tmp_path / f"device-{agent}.log").read_text().split()
        assert float(log[-3]) > 0.5
        assert log[-2:] == ["0.5", "closed"]
