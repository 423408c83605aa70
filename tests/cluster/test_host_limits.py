"""Hosts that differ from a developer's: few open files, no IPv4, names that DNS does not know."""

import resource
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress

import psutil
import pytest

from dli.runtime.address import Address
from dli.runtime.http_server import PageServer, monitoring_routes
from tests.cluster.checks import assert_simulators_bits
from tests.processes import PATIENCE_SECONDS, fetch, free_address
from tests.scenarios import scenario_file

DLI = f"{shlex.quote(sys.executable)} -P -m dli_cli"


def on_a_host_of_its_own(script, folder):
    """Runs a shell script in new namespaces, where only loopback exists. All ends with it."""
    command = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-ec"]
    done = subprocess.run(
        [*command, f"ip link set lo up; {script}"],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.unshare
def test_a_run_works_on_a_host_without_ipv4(tmp_path):
    scenario_file(tmp_path, (1, 1))
    script = f"ip address delete 127.0.0.1/8 dev lo; {DLI} run scenario.yaml --out=run"
    assert "live page: http://[::1]:7080/" in on_a_host_of_its_own(script, tmp_path).stderr
    assert_simulators_bits(tmp_path / "run")


@pytest.mark.unshare
def test_a_name_that_only_the_systems_resolver_knows_is_dialled(tmp_path):
    scenario_file(tmp_path, (1, 1))
    # The C library reads this as 127.0.0.1. For gRPC's own resolver it is a name to ask DNS for.
    agents = f"{DLI} agent scenario.yaml --id=a --id=b --orchestrator=0x7f000001:7000"
    on_a_host_of_its_own(f"{agents} & {DLI} orchestrator scenario.yaml --out=run", tmp_path)
    assert_simulators_bits(tmp_path / "run")


@pytest.mark.parametrize("wildcard", ["0.0.0.0", "::"])
def test_pages_on_every_interface_answer_in_both_families(wildcard):
    pages = PageServer(Address(wildcard, 0))
    pages.serve(monitoring_routes(list))
    try:
        for host in ("127.0.0.1", "::1"):
            assert fetch(Address(host, pages.address.port), "/healthz") == "ok\n"
    finally:
        pages.stop()


def orchestrator_with_files(spawn, folder, soft, hard):
    """Of 100 agents. Returns the process and its address."""
    agents = [{"id": str(number)} for number in range(100)]
    path = scenario_file(folder, (1,) * 100, agents=agents)
    address = free_address()
    process = spawn(
        *("orchestrator", path, f"--listen={address}", "--json"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard)),
    )
    process.says("listening for agents")
    return process, Address.parse(address, "")


@pytest.mark.prlimit
def test_the_orchestrator_raises_its_limit_on_open_files(spawn, tmp_path):
    process, _ = orchestrator_with_files(spawn, tmp_path, 64, 500)
    assert psutil.Process(process.child.pid).rlimit(psutil.RLIMIT_NOFILE) == (500, 500)


def test_an_orchestrator_that_runs_out_of_files_says_so(spawn, tmp_path):
    process, address = orchestrator_with_files(spawn, tmp_path, 64, 64)
    with ExitStack() as callers:
        for _ in range(100):
            with suppress(ConnectionError):
                callers.enter_context(socket.create_connection(address))
        reason = process.summary(1)["reason"]
    assert "its limit of 64 open files; raise the hard limit to 164" in reason
