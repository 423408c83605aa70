import csv
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import dli
from dli.errors import InputError
from dli.runtime import identity
from dli.wire.tls import Credentials
from dli_cli.bundled import bundled
from dli_cli.deploy.hosts import folder_of, write_hosts
from tests.cluster.checks import assert_simulators_bits
from tests.processes import EXAMPLES, Process, committed_steps, free_address, wait_for
from tests.scenarios import scenario

HOSTILE = "-x $HOME `id` '\" %i; {{ 1 }}\\"
SITES = {
    "north": "North.Example",
    HOSTILE: "[FD00:0::2]:7005",
    "east": "north.example:7002",
    "west": "192.0.2.4",
    "beside-west": "192.0.2.4:7001",
}


def placed(sites, **more):
    agents = [{"id": name, "address": address} for name, address in sites.items()]
    return scenario([1] * len(sites), agents=agents, **more)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """Only read. Nothing is started from it, and its addresses are never dialled."""
    out = tmp_path_factory.mktemp("hosts") / "a bundle"
    write_hosts(placed(SITES, name="Two words %n"), out, orchestrator=None, tls=True)
    return out


def arguments_of(script, tmp_path, *more):
    """What the script hands to a `dli` that only prints it."""
    (tmp_path / "dli").write_text("#!/bin/sh\nprintf '%s\\n' \"$@\"\n")
    (tmp_path / "dli").chmod(0o755)
    path = {"PATH": f"{tmp_path}:{os.defpath}"}
    return subprocess.check_output([script, *more], env=path, text=True).splitlines()


def test_each_host_holds_its_own_keys_and_no_others(bundle):
    held = {
        host.name: sorted(sorted(Credentials.load(keys).names) for keys in host.glob("tls/*/"))
        for host in bundle.glob("host-*")
    }
    north, odd, east, west, beside = map(identity.of_agent, SITES)
    assert held == {
        "host-north.example": [[east], [north], [identity.ORCHESTRATOR]],
        "host-fd00--2": [[odd]],
        "host-192.0.2.4": [[beside, west]],
    }
    keys = [p for p in bundle.rglob("*") if p.is_file() and b"PRIVATE KEY-----" in p.read_bytes()]
    assert len(keys) == 6
    assert bundle / "authority/key.pem" in keys
    assert {key.stat().st_mode & 0o777 for key in keys} == {0o600}


def test_each_host_has_the_scenario_with_time_to_start_and_dli_to_install(bundle):
    for host in bundle.glob("host-*"):
        copy = dli.load(host / "scenario/scenario.yaml")
        assert copy.fingerprint == placed(SITES).fingerprint
        assert copy.join_timeout_seconds == 600
        assert (host / "source/pyproject.toml").is_file()


def test_a_script_passes_any_id_as_text_and_binds_apart_from_what_it_announces(bundle, tmp_path):
    host = bundle / "host-fd00--2"
    [script] = host.glob("agent-*.sh")
    assert arguments_of(script, tmp_path, "--stay") == [
        "agent",
        f"{host}/scenario/scenario.yaml",
        f"--id={HOSTILE}",
        "--orchestrator=north.example:7000",
        "--advertise=[fd00::2]:7005",
        f"--state={host}/state",
        "--listen=[::]:7005",
        f"--tls={host}/tls/{script.stem}",
        "--stay",
    ]


def test_without_tls_the_scripts_say_insecure_and_the_orchestrator_may_have_a_host(tmp_path):
    out = tmp_path / "out"
    write_hosts(placed({"a": "a.example", "b": "b.example"}), out, orchestrator="hub:9", tls=False)
    assert not list(out.rglob("*.pem"))
    flags = arguments_of(out / "host-hub/orchestrator.sh", tmp_path)
    assert flags[-2:] == ["--listen=0.0.0.0:9", "--insecure"]
    assert "--orchestrator=hub:9" in arguments_of(out / "host-b.example/agent-b.sh", tmp_path)


@pytest.mark.systemd
def test_systemd_accepts_the_units(bundle, tmp_path):
    units = []
    for number, unit in enumerate(bundle.glob("host-*/*.service")):
        home = tmp_path / str(number)
        home.symlink_to(unit.parent)
        units.append(tmp_path / unit.name)
        units[-1].write_text(unit.read_text().replace("/opt/dli-two-words-n", str(home)))
    assert len(units) == 5
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")


def install(folder, python):
    """The script alone, with pip asked only for its help."""
    command = ["sh", shutil.copy(bundled("deploy") / "hosts/install.sh", folder), "--help"]
    environment = os.environ | {"PYTHON": str(python)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def old_python(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("#!/bin/sh\necho 3.10\n")
    path.chmod(0o755)
    return path


def test_installing_refuses_an_old_python_before_it_makes_anything(tmp_path):
    done = install(tmp_path, old_python(tmp_path / "python3"))
    assert done.returncode == 2
    assert f"needs Python 3.11 to 3.14, and {tmp_path}/python3 is 3.10" in done.stderr
    assert not (tmp_path / "venv").exists()


def test_installing_replaces_the_environment_of_another_python(tmp_path):
    python = old_python(tmp_path / "venv/bin/python")
    assert install(tmp_path, sys.executable).returncode == 0
    assert subprocess.check_output([python, "-V"], text=True).split()[1] == sys.version.split()[0]


@pytest.mark.parametrize(
    ("address", "orchestrator", "fault"),
    [
        (None, None, "no address for 'b'"),
        ("fd00::2", None, "agents.1.address: 'fd00::2' should read HOST:PORT"),
        ("..", None, "agents.1.address: '..' is not a host name"),
        ("10.0.0.256", None, "is not a host name or IP address"),
        ("0.0.0.0:7001", None, "cannot be dialled"),
        ("b.example:0", None, "cannot be dialled"),
        ("b.example", ":7000", "--orchestrator: ':7000' cannot be dialled"),
        ("a.example:7000", None, "a.example:7000 is the address of 'b'"),
        ("localhost", None, "'a' at a.example:7001 cannot reach 'b' at localhost:7001"),
        ("b.example", "127.0.0.1", "cannot reach the orchestrator at 127.0.0.1:7000"),
    ],
)
def test_addresses_that_cannot_work_are_refused(tmp_path, address, orchestrator, fault):
    sites = placed({"a": "a.example", "b": address})
    with pytest.raises(InputError, match=fault):
        write_hosts(sites, tmp_path / "out", orchestrator=orchestrator, tls=True)
    assert not (tmp_path / "out").exists()


@pytest.fixture
def start(tmp_path):
    """Starts a bundle's script, which finds this Python's dli."""
    started = []
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def script(*command):
        started.append(Process(command, tmp_path, len(started), env=os.environ | {"PATH": path}))
        return started[-1]

    yield script
    for process in started:
        process.kill()


def test_deployed_agents_serve_a_whole_sweep_under_tls_though_it_is_killed(start, tmp_path):
    sites, listen = {name: free_address() for name in "ab"}, free_address()
    # With jitter as large as the delay, frames would overtake each other if they could.
    network = {"delay": "8ms", "jitter": "8ms"}
    deployed = placed(sites, network=network, assembly__rounds=4, runtime__barrier="step")
    write_hosts(deployed, tmp_path / "bundle", orchestrator=listen, tls=True)
    host = shutil.move(tmp_path / "bundle" / folder_of(listen.split(":")[0]), tmp_path / "a host")
    agents = [start(host / f"agent-{name}.sh", "--stay") for name in sites]
    command = [host / "sweep.sh", "--vary=assembly.method=dli,flood", "--vary=control.steps=2,25"]
    command += ["--out=sweep", "--json"]

    killed = start(*command)
    wait_for(lambda: committed_steps(tmp_path / "sweep/runs/0002"), "the second run")
    killed.kill()
    first = (tmp_path / "sweep/runs/0001/summary.json").stat().st_mtime_ns
    resumed = start(*command)
    result = resumed.summary()

    assert (tmp_path / "sweep/runs/0001/summary.json").stat().st_mtime_ns == first
    rows = list(csv.DictReader((tmp_path / result["table"]).read_text().splitlines()))
    assert [(row["steps"], row["clock"], row["recoveries"]) for row in rows] == 2 * [
        ("2", "emulated", "0"),
        ("25", "emulated", "0"),
    ]
    for row in rows:
        run, simulated = assert_simulators_bits(tmp_path / "sweep" / row["folder"])
        assert run.summary["bytes_sent"] == simulated.summary["bytes_sent"]
    assert run.summary["seconds"] > 0.5 * simulated.summary["seconds"]
    assert "Exception" not in resumed.stderr
    for agent in agents:
        assert agent.child.poll() is None
        agent.child.send_signal(signal.SIGTERM)
        agent.wait(130)


def test_a_plant_gets_its_own_host_script_and_keys(tmp_path):
    agents = [{"id": name, "address": f"{name}.example"} for name in "abcd"]
    rooms = dli.load(EXAMPLES / "rooms.yaml", {"agents": agents, "plant.address": "rig.example"})
    write_hosts(rooms, tmp_path / "out", orchestrator=None, tls=True)
    rig = tmp_path / "out/host-rig.example"
    assert arguments_of(rig / "plant.sh", tmp_path) == [
        "plant",
        f"{rig}/scenario/scenario.yaml",
        f"--state={rig}/state",
        "--listen=0.0.0.0:7003",
        f"--tls={rig}/tls/plant",
    ]
    assert Credentials.load(rig / "tls/plant").names == {identity.PLANT}
    script = tmp_path / "out/host-b.example/agent-b.sh"
    assert "--plant=rig.example:7003" in arguments_of(script, tmp_path)


def test_the_command_writes_a_folder_per_host(spawn, tmp_path):
    path = placed({"a": "127.0.0.2", "b": "127.0.0.3"}).save(tmp_path / "in")
    spawn("deploy", "hosts", path, "--out=bundle", "--orchestrator=127.0.0.4:7000").wait()
    hosts = {folder.name for folder in (tmp_path / "bundle").glob("host-*")}
    assert hosts == {f"host-127.0.0.{number}" for number in (2, 3, 4)}
