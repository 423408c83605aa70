"""Real `dli` processes for tests, and ways to wait on them."""

import json
import re
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

EXAMPLES = Path(__file__).parent.parent / "examples"
PATIENCE_SECONDS = 90


def wait_for(condition, what="the condition", seconds=PATIENCE_SECONDS):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def all_gone(processes):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))


def free_address():
    """An address that nothing listens on. Its host is this process's own, so that no other test
    can take the port before it is used."""
    pid = psutil.Process().pid
    host = f"127.1.{pid // 250 % 250}.{pid % 250 + 1}" if sys.platform == "linux" else "127.0.0.1"
    while True:
        port = next(_ports)
        with suppress(OSError), socket.create_server((host, port)):
            return f"{host}:{port}"


# Below the range that the kernel hands out by itself.
_ports = count(21000)


def fetch(address, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}{path}", timeout=20) as response:
        return response.read().decode()


def scrape(address):
    """{(name, label values...): value}, or nothing if the process does not answer yet."""
    with suppress(OSError):
        families = text_string_to_metric_families(fetch(address, "/metrics"))
        return {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in families
            for sample in family.samples
        }
    return {}


def committed_steps(folder):
    table = Path(folder) / "steps.csv"
    return max(table.read_bytes().count(b"\n") - 1, 0) if table.exists() else 0


def progresses(folder, steps=3):
    goal = committed_steps(folder) + steps
    wait_for(lambda: committed_steps(folder) >= goal, "more steps")


class Process:
    """A running `dli` command. Its output goes to files, so it never blocks on a pipe."""

    def __init__(self, command, folder, number, **options):
        self._out, self._err = (folder / f"process-{number}.{name}" for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                **{"cwd": folder} | options,
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def wait(self, status=0):
        """Waits for the end, checks the exit status, and returns self."""
        try:
            ended = self.child.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            pytest.fail(f"still running:\n{self.stderr}")
        assert ended == status, f"exit {ended}:\n{self.stdout}\n{self.stderr}"
        assert "Traceback" not in self.stderr, self.stderr
        return self

    def summary(self, status=0):
        return json.loads(self.wait(status).stdout)

    def says(self, pattern):
        """Waits until standard error matches, and returns the match."""
        return wait_for(lambda: re.search(pattern, self.stderr), f"{pattern!r} in {self._err}")

    def children(self):
        return psutil.Process(self.child.pid).children(recursive=True)

    def agent(self, name):
        """The child of `dli run` that hosts this agent."""

        def find():
            for child in self.children():
                with suppress(psutil.Error):
                    if f"--id={name}" in " ".join(child.cmdline()).split():
                        return child
            return None

        return wait_for(find, f"agent {name}")

    def kill(self):
        """SIGKILL for the process and all that it started."""
        children = self.children() if self.child.poll() is None else []
        self.child.kill()
        for child in children:
            with suppress(psutil.Error):
                child.kill()
        self.child.wait()


@pytest.fixture
def spawn(tmp_path):
    """spawn("run", path, "--json") starts `dli` in tmp_path. What is left at the end is killed."""
    started = []

    def start(*arguments, program=("-P", "-m", "dli_cli"), **options):
        command = [sys.executable, *program, *map(str, arguments)]
        started.append(Process(command, tmp_path, len(started), **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
